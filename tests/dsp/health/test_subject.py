import pytest

from opmd.core.events import Event
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.health.subject import alpha_peak_hz, signs_in_labels


@pytest.mark.parametrize(
    ("rig", "empty", "hz"),
    [("card32", False, pytest.approx(10, abs=1.5)), ("card32", True, None), ("paper", True, None)],
)
def test_alpha_is_found_in_a_subject_and_not_in_a_room_that_hums_at_its_frequency(rig, empty, hz):
    settings = SimulatorSettings(rig=rig)
    simulation = Simulation(settings.empty_room() if empty else settings)
    raw = simulation.next(round(12 * simulation.rate)).data
    assert alpha_peak_hz(simulation.layout, simulation.rate, raw) == hz


@pytest.mark.parametrize(
    ("details", "texts", "signs"),
    [
        ({"Subject": "01", "TaskName": "rest"}, [], ["the subject's label '01'"]),
        ({"Subject": "01", "TaskName": "noise"}, ["door shut"], []),
        ({"Subject": "emptyroom"}, ["BAD_jump"] * 20, []),
        ({}, ["stimulus"] * 20, ["20 markers"]),
    ],
)
def test_labels_and_annotations_tell_of_a_subject(details, texts, signs):
    assert signs_in_labels(details, [Event(0, "marker", {"text": t}) for t in texts]) == signs
