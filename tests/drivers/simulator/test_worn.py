import numpy as np
import pytest
from pydantic import ValidationError

from opmd.core.errors import OpmdError
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.numerics.spectra import amplitude_spectrum

STILL = {"turn_deg": 0, "heartbeat_bpm": 0, "rubs_per_minute": 0}


def run(seconds, rig="card32", **settings):
    simulation = Simulation(SimulatorSettings(rig=rig, worn=True, **settings))
    return simulation.next(round(seconds * simulation.rate))


def added(seconds, base=STILL, **settings):
    """What these settings add to the interference, as (field channels, samples)."""
    return (run(seconds, **base | settings).interference - run(seconds, **base).interference)[:32]


@pytest.mark.parametrize("rig", ["paper", "triaxial:5"])
def test_the_parts_add_up_however_the_samples_are_asked_for(rig):
    more = {"rubs_per_minute": 30, "spikes_per_minute": 60, "seizures": {"start_s": 1}}
    simulation = Simulation(SimulatorSettings(rig=rig, worn=True, **more))
    pieces = [
        simulation.next(size).data for size in (1, 7, 0, 192, round(4 * simulation.rate) - 200)
    ]
    parts = run(4, rig, **more)
    np.testing.assert_array_equal(np.hstack(pieces), parts.data)
    total = parts.brain + parts.interference + parts.noise
    np.testing.assert_allclose(parts.data[:-1], total[:-1], atol=1e-22)


def test_the_patterns_of_the_stand_fit_only_a_helmet_that_stays_there():
    settings = SimulatorSettings(worn=True, **STILL)
    empty = Simulation(settings.empty_room()).next(5000).interference
    patterns = np.linalg.svd(empty, full_matrices=False)[0][:, :8]

    def unexplained(**more):
        field = run(5, **STILL, **more).interference
        return np.linalg.norm(field - patterns @ (patterns.T @ field)) / np.linalg.norm(field)

    assert unexplained(on_stand=True) < 0.03 and unexplained() > 0.08


def test_references_stay_in_the_room_when_the_head_moves():
    moved = added(5, turn_deg=10)
    assert not moved[28:].any() and moved[:28].std() > 50e-12
    unseated = added(5, on_stand=True)
    assert unseated[28:].std() < 0.1 * unseated[:28].std()


@pytest.mark.parametrize(("turn_deg", "published_ft"), [(1, 300), (10, 8000)])
def test_movement_has_the_published_size_at_3_hz(turn_deg, published_ft):
    hz, spectrum = amplitude_spectrum(added(10, turn_deg=turn_deg)[:28], 1000.0)
    assert 0.4 < 1e15 * np.median(spectrum[:, hz == 3]) / published_ft < 2.5


def test_the_nonlinear_part_grows_as_the_square_of_the_field():
    def nonlinear(remnant_nt):
        linear = STILL | {"turn_deg": 10, "remnant_nt": remnant_nt, "resonance_nt": 1e9}
        return added(3, linear, resonance_nt=19)[:28].std()

    assert nonlinear(4) / nonlinear(2) == pytest.approx(4, rel=0.15)
    assert 1e-12 < nonlinear(2) < 30e-12


def test_white_interference_has_its_level_and_three_patterns():
    white = added(4, STILL | {"broadband_ft": 0, "resonance_nt": 1e9}, broadband_ft=500)[:28]
    hz, spectrum = amplitude_spectrum(white, 1000.0)
    assert np.sqrt((spectrum[:, (hz > 5) & (hz < 40)] ** 2).mean()) == pytest.approx(
        500e-15, rel=0.15, abs=0
    )
    sizes = np.linalg.svd(white, compute_uv=False)
    assert sizes[2] > 0.1 * sizes[0] > sizes[3]


def test_a_rub_disturbs_one_sensor_for_a_second():
    rubs = np.abs(added(9, rubs_per_minute=15)) > 1e-15
    assert (rubs[::2].any(axis=1) == rubs[1::2].any(axis=1)).all() and not rubs[28:].any()
    assert rubs.sum(axis=0).max() == 2 and 900 < rubs.any(axis=0).sum() < 3000


def test_a_sensor_sits_askew_or_inverted_in_the_empty_room_too():
    askew = [{"channel": "S01-Z", "degrees": 25}, {"channel": "S01-Y", "gain": -1}]
    straight = Simulation(SimulatorSettings(scene="empty"))
    wrong = Simulation(SimulatorSettings(askew=askew).empty_room())
    before, after = straight.true_axes[0], wrong.true_axes[0]
    assert np.degrees(np.arccos(before @ after / (before @ before))) == pytest.approx(25)
    before, after = straight.next(500).interference, wrong.next(500).interference
    assert straight.intrinsic_row != 1
    np.testing.assert_array_equal(after[1], -before[1])
    np.testing.assert_array_equal(after[2:], before[2:])


def test_spikes_and_seizures_count_as_brain():
    quiet, spikes = run(4, **STILL), run(4, **STILL, spikes_per_minute=30)
    seizure = run(4, **STILL, seizures={"start_s": 2})
    np.testing.assert_array_equal(spikes.interference, quiet.interference)
    size = np.abs(spikes.brain - quiet.brain).max(axis=0)
    assert size.max() > 2e-12 and size[:2500].argmax() == pytest.approx(2000, abs=3)
    size = np.abs(seizure.brain - quiet.brain).max(axis=0)
    assert not size[:2000].any() and size[3000:].max() > 2e-12


def test_the_helmet_goes_to_its_stand_while_the_room_is_empty():
    simulation = Simulation(SimulatorSettings(worn=True, turn_deg=5))
    simulation.empty_until = 2000
    field = simulation.next(3000).interference
    on_stand, worn = run(3, on_stand=True, **STILL), run(3, turn_deg=5)
    np.testing.assert_allclose(field[:, 600:2000], on_stand.interference[:, 600:2000], atol=1e-17)
    np.testing.assert_allclose(field[:, 2600:], worn.interference[:, 2600:], atol=1e-17)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"askew": {"channel": "TRIG"}}, "Name a field channel"),
        ({"askew": {"channel": "S01-Z", "gain": 0}}, "flat fault"),
        ({"heartbeat_bpm": 5}, "at least 30"),
        ({"ecg": True, "heartbeat_bpm": 0}, "needs a heartbeat"),
        ({"scene": "phantom", "phantom_m": (0.07, 0, 0)}, "inside the skull"),
    ],
)
def test_impossible_settings_are_refused_with_a_remedy(settings, message):
    with pytest.raises((ValidationError, OpmdError), match=message):
        Simulation(SimulatorSettings(worn=True, **settings))
