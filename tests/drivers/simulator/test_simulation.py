import numpy as np
import pytest
from pydantic import ValidationError

from opmd.core.errors import OpmdError
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.drivers.simulator.movement import rotations
from opmd.dsp.metrics import band_norm, error
from opmd.dsp.numerics.spectra import amplitude_spectrum

EVERYTHING = {
    "lines": [{"hz": 17, "start_s": 0.2, "stop_s": 0.6}],
    "brain_tones": [59],
    "tone_hz": 10,
    "bursts_s": [0.1],
    "movement": True,
    "coupling_drift": 0.05,
    "heartbeat_bpm": 140,
    "ecg": True,
    "blinks_per_minute": 60,
    "faults": [{"channel": "S02-Z", "kind": "noisy", "start_s": 0.3}],
}


def run(seconds, rig="paper", **settings):
    simulation = Simulation(SimulatorSettings(rig=rig, **settings))
    return simulation, simulation.next(round(seconds * simulation.rate))


def added(seconds, **settings):
    """What these settings add to the interference, as (field channels, samples)."""
    return run(seconds, **settings)[1].interference[:10] - run(seconds)[1].interference[:10]


def test_a_rotation_vector_turns_anticlockwise_about_its_axis():
    none, quarter = rotations(np.array([[0.0, 0.0, 0.0], [0.0, 0.0, np.pi / 2]]))
    np.testing.assert_array_equal(none, np.eye(3))
    np.testing.assert_allclose(quarter @ [1, 0, 0], [0, 1, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("rig", "primaries", "references", "rate"),
    [
        ("paper", 7, 3, 500),
        ("card32", 28, 4, 1000),
        ("wholehead", 86, 4, 1000),
        ("dual:32", 64, 0, 1000),
        ("triaxial:1", 3, 0, 1000),
    ],
)
def test_each_rig_has_its_channels_and_its_parts_add_up(rig, primaries, references, rate):
    simulation, parts = run(0.3, rig)
    layout, rows = simulation.layout, simulation.layout.field_rows
    assert (len(layout.rows("primary")), len(layout.rows("reference"))) == (primaries, references)
    assert simulation.rate == rate
    total = parts.brain + parts.interference + parts.noise
    np.testing.assert_allclose(parts.data[rows], total[rows], atol=1e-22)


def test_samples_do_not_depend_on_how_they_are_asked_for():
    simulation = Simulation(SimulatorSettings(rig="paper", **EVERYTHING))
    pieces = [simulation.next(size).data for size in (1, 7, 0, 192, 1, 2299)]
    np.testing.assert_array_equal(np.hstack(pieces), run(5, **EVERYTHING)[1].data)


def test_the_room_is_hard_and_the_floor_is_that_of_real_sensors():
    simulation, parts = run(20)
    assert 140 < error(parts.data[:7], parts.brain[:7], parts.noise[:7], simulation.rate) < 210
    hz, floor = amplitude_spectrum(parts.noise[:10], simulation.rate)
    level = floor[:, hz > 20].mean(axis=1)
    assert 8.5e-15 < level.min() < level.max() < 19e-15
    assert (floor[:, hz == 2][:, 0] > 1.2 * level).all()
    hz, spectrum = amplitude_spectrum(parts.interference[:7], simulation.rate)
    assert spectrum[:, hz == 8].argmax() == simulation.intrinsic_row


def test_an_empty_room_shares_its_patterns_but_not_its_samples():
    settings = SimulatorSettings(rig="card32", room=3)
    runs = (settings, settings.empty_room(), SimulatorSettings(rig="card32", room=4))
    first, empty, other = (Simulation(each).next(3000) for each in runs)
    patterns = np.linalg.svd(first.interference, full_matrices=False)[0][:, :8]

    def unexplained(field):
        return np.linalg.norm(field - patterns @ (patterns.T @ field)) / np.linalg.norm(field)

    assert not empty.brain.any()
    assert not np.allclose(first.interference, empty.interference, atol=1e-12)
    assert unexplained(empty.interference) < 0.2 * unexplained(other.interference)


def test_the_auditory_response_peaks_at_70_100_and_150_ms():
    from scipy.signal import find_peaks

    simulation, parts = run(150)
    onsets = np.flatnonzero(np.diff(parts.data[simulation.layout.index("TRIG")]) > 1)[:-1] + 1
    evoked = np.mean([parts.brain[:7, at : at + 125] for at in onsets], axis=0)
    size = np.linalg.norm(evoked, axis=0)
    found = find_peaks(size, prominence=0.2 * size.max())[0] / simulation.rate
    np.testing.assert_allclose(found, [0.07, 0.1, 0.15], atol=0.005)


def test_a_line_and_a_burst_come_and_go_at_their_times_and_sizes():
    line = added(4, lines=[{"hz": 17, "pt": 10, "start_s": 1, "stop_s": 3}])[:7]
    assert not line[:, :500].any() and np.abs(line[:, 1520:]).max() < 1e-20
    assert 4e-12 < line[:, 550:1450].std() < 10e-12
    burst = added(2, bursts_s=0.5)[:7]
    assert np.abs(burst[:, :250]).max() < 1e-20 and np.abs(burst[:, 620:]).max() < 1e-20
    assert np.sqrt((burst**2).mean(axis=0)).max() == pytest.approx(40e-12, rel=0.1, abs=0)


def test_the_test_tone_has_its_height_on_every_channel():
    peaks = added(1, tone_hz=10, tone_pt=3).std(axis=1) * np.sqrt(2)
    np.testing.assert_allclose(peaks, 3e-12, rtol=1e-6)


def test_the_pose_explains_most_of_what_movement_adds():
    simulation, parts = run(10, movement=True)
    field, pose = added(10, movement=True), parts.data[simulation.layout.rows("aux")]
    fitted = np.linalg.lstsq(pose.T, field.T)[0].T @ pose
    assert field.std() > 10e-12
    assert 0.01 < (field - fitted).std() / field.std() < 0.1


def test_the_heartbeat_follows_its_ecg_at_an_infants_rate():
    simulation, parts = run(10, heartbeat_bpm=150, ecg=True)
    ecg = parts.data[simulation.layout.index("ECG")]
    assert np.count_nonzero(np.diff((ecg > 5e-4).astype(int)) == 1) in (24, 25)
    assert np.abs(np.corrcoef(ecg, added(10, heartbeat_bpm=150))[0, 1:]).max() > 0.9


def test_drifting_coupling_changes_the_references_alone():
    change = added(2, coupling_drift=0.1)
    assert not change[:7].any() and band_norm(change[7:], 500) > 1e-12


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rig": "wholehed"}, "Did you mean 'wholehead'"),
        ({"rig": "triaxial:0"}, "1 to 682 sensors"),
        ({"rig": "paper", "lines": [300]}, "below 250 Hz"),
        ({"faults": {"channel": "S1-Z", "kind": "flat"}}, "no channel 'S1-Z'"),
        ({"scene": "phantom", "phantom_m": (0, 0, 0.2)}, "phantom_m must lie"),
        ({"device_loss": {"start_s": 2, "stop_s": 1}}, "stop_s must come after"),
    ],
)
def test_impossible_settings_are_refused_with_a_remedy(settings, message):
    with pytest.raises((ValidationError, OpmdError), match=message):
        Simulation(SimulatorSettings(**settings))
