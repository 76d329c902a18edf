import time

import mne
import numpy as np
import pytest
from pydantic import ValidationError

from opmd.core.errors import OpmdError
from opmd.drivers.simulator import Simulation, SimulatorDriver, SimulatorSettings
from opmd.drivers.simulator.fields import current_dipoles, directions, magnetic_dipoles, rotations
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


def point_sensors(points, axes):
    info = mne.create_info(len(points), 1000.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for channel, point, axis in zip(info["chs"], points, axes, strict=True):
        across = np.linalg.svd(axis[None])[2][1:]
        channel["loc"] = np.concatenate((point, *across, axis))
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


def test_current_dipoles_agree_with_the_sphere_model_of_mne():
    rng = np.random.default_rng(0)
    points, axes = 0.1 * directions(rng, 20), directions(rng, 20)
    places, moments = 0.06 * directions(rng, 5), directions(rng, 5)
    sources = mne.setup_volume_source_space(pos={"rr": places, "nn": moments}, verbose="error")
    sphere = mne.make_sphere_model((0, 0, 0), None, verbose="error")
    forward = mne.make_forward_solution(
        point_sensors(points, axes), None, sources, sphere, verbose="error"
    )
    expected = (forward["sol"]["data"].reshape(20, 5, 3) * moments).sum(axis=2)
    ours = current_dipoles(points, axes, places, moments)
    np.testing.assert_allclose(ours, expected, atol=1e-5 * np.abs(expected).max())


def test_a_magnetic_dipole_has_the_textbook_field_on_its_axis_and_equator():
    up = np.array([[0.0, 0.0, 1.0]])
    points = np.array([[0.0, 0.0, 2.0], [2.0, 0.0, 0.0]])
    field = magnetic_dipoles(points, up[[0, 0]], np.zeros((1, 3)), up)
    np.testing.assert_allclose(field[:, 0], [2e-7 / 8, -1e-7 / 8])


def test_rotations_agree_with_scipy():
    from scipy.spatial.transform import Rotation

    vectors = np.array([[0.0, 0.0, 0.0], [0.3, -0.2, 0.9]])
    np.testing.assert_allclose(rotations(vectors), Rotation.from_rotvec(vectors).as_matrix())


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


def test_the_driver_skips_what_a_lost_device_missed():
    settings = SimulatorSettings(paced=False, device_loss={"start_s": 0.025, "stop_s": 0.061})
    driver = SimulatorDriver(settings, 0.01)
    driver.open()
    blocks = [driver.read() for _ in range(10)]
    kept = np.concatenate([np.arange(block.first, block.stop) for block in blocks])
    assert kept.tolist() == [*range(25), *range(61, kept[-1] + 1)]
    truth = Simulation(settings).next(100).data.astype(np.float32)
    np.testing.assert_array_equal(np.hstack([block.data for block in blocks]), truth[:, kept])
    events = [(e.sample, e.fields["state"]) for block in blocks for e in block.events]
    assert events == [(25, "lost"), (61, "running")]


def test_a_paced_driver_is_never_early():
    driver, started = SimulatorDriver(SimulatorSettings(rig="paper"), 0.01), time.perf_counter()
    for _ in range(10):
        assert driver.read().stop / 500 <= time.perf_counter() - started + 0.001


def test_a_vacated_helmet_holds_no_brain_for_a_while():
    settings = SimulatorSettings(rig="paper", scene="phantom", paced=False)
    driver = SimulatorDriver(settings, 1.0)
    driver.begin_empty_room(1.0)
    truth = Simulation(settings).next(1000)
    change = np.hstack((driver.read().data, driver.read().data)) - truth.data
    np.testing.assert_allclose(change[:, 10:500], -truth.brain[:, 10:500], atol=2e-13)
    np.testing.assert_allclose(change[:, 520:], 0, atol=2e-13)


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
