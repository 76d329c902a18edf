import pytest

from opmd.core.block import Block
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.readers import open_recording
from opmd.formats.writers import open_writer
from opmd.offline.report.askew import find_askew
from opmd.offline.report.data import gather
from opmd.offline.report.page import write_report
from opmd.pipeline.config.schema import load_config

FAULTS = [
    {"channel": "S03-Z", "degrees": 30},
    {"channel": "S07-Y", "gain": -1},
    {"channel": "S11-Z", "gain": 0.6},
]


def simulated(folder, seconds=6, **settings):
    simulation = Simulation(SimulatorSettings(**{"rig": "dual:24", "worn": True} | settings))
    with open_writer(folder / "a_meg.bin", simulation.layout, simulation.rate) as writer:
        writer.write(Block(simulation.next(round(seconds * simulation.rate)).data, 0))
    return folder / "a_meg.bin"


def askew_in(path):
    with open_recording(path) as recording:
        return find_askew(gather(recording, None, load_config(), lambda _: None))


@pytest.mark.parametrize("scene", ["head", "empty"])
def test_a_turned_an_inverted_and_a_weak_channel_are_measured(tmp_path, scene):
    turned, inverted, weak = askew_in(simulated(tmp_path, scene=scene, askew=FAULTS))
    assert [e["channel"] for e in (turned, inverted, weak)] == [f["channel"] for f in FAULTS]
    assert turned["degrees"] == pytest.approx(30, abs=6) and not turned["inverted"]
    assert inverted["inverted"] and weak["gain"] == pytest.approx(0.6, abs=0.1)


def test_a_sound_array_has_none_and_a_small_one_cannot_tell(tmp_path):
    assert askew_in(simulated(tmp_path, turn_deg=10)) == []
    (small := tmp_path / "small").mkdir()
    assert askew_in(simulated(small, rig="paper")) is None


def test_the_page_names_them_first_and_in_a_table(tmp_path):
    sentences = write_report(simulated(tmp_path, 2, askew=FAULTS[1]), tmp_path / "page.html")
    assert any("S07-Y (inverted)" in sentence for sentence in sentences)
    assert "<td>S07-Y</td>" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_inverted_channels_of_a_real_empty_room_are_found(real_data):
    """Flipping these nine is what lets HFC remove 6 dB more of the mains there."""
    found = askew_in(real_data / "cerca" / "cerca_raw.fif")
    known = {f"{name}-Y" for name in ("BG", "BK", "CH", "CM", "D4", "D5", "L5", "LH", "LN")}
    assert known <= {entry["channel"] for entry in found if entry["inverted"]}
    assert len(found) < 16
