"""Movement compensation, from the track of the head to the cleaned file."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from opmd.core.block import Block
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.frames import as_transform, as_vector, rigid, transformed
from opmd.core.layout import Channel, Layout
from opmd.daemon import chain_forward
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.drivers.simulator.fields import current_dipoles
from opmd.drivers.simulator.rigs import build_rig
from opmd.formats.mne.info import to_info
from opmd.formats.vendors.maxfilter import read_maxfilter
from opmd.offline.cleaning import clean_file
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.runner import Runner
from support.files import load, write
from support.runtime import bench, joined

RATE, FIELDS = 100.0, 192
CENTRE = np.array((0.0, 0.0, 0.04))
SOURCES = CENTRE + np.array([(0.045, 0, 0.02), (-0.02, 0.03, 0.035), (0, -0.04, 0.01)])
MOMENTS = 1e-7 * np.array([(0, 1.0, 0), (0.6, 0.8, 0), (1.0, 0, 0)])
ORDERS = ("sss.movement=true", "sss.internal_order=6")
START = rigid(Rotation.from_rotvec((0.15, 0.02, 0.08)).as_matrix(), (0.007, -0.02, 0.074))
POSES = [Channel(f"pose_{p}", "aux", "m") for p in "xyz"]
POSES += [Channel(f"pose_r{p}", "aux", "rad") for p in "xyz"]


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


def fixed_array(device_to_head=START):
    """A helmet of 120 mm radius round the head, in a frame of its own."""
    rig, to_device = build_rig("triaxial:64"), np.linalg.inv(device_to_head)
    points = transformed(to_device, CENTRE + rig.points * 0.12 / 0.097)
    axes = rig.axes @ to_device[:3, :3].T
    channels = (
        Channel(name, position=as_vector(point), orientation=as_vector(axis))
        for name, point, axis in zip(rig.names, points, axes, strict=True)
    )
    return Layout(tuple(channels), device_to_head=as_transform(device_to_head))


def patterns(layout, device_to_head):
    points = transformed(device_to_head, layout.positions[:FIELDS]) - CENTRE
    axes = layout.orientations[:FIELDS] @ device_to_head[:3, :3].T
    return current_dipoles(points, axes, SOURCES - CENTRE, MOMENTS)


def waves(samples):
    return np.sin(2 * np.pi * np.outer((7, 11, 17), np.arange(samples) / RATE))


@cache
def nodding():
    """The times and transforms of a head that jumps by up to 9° and 12 mm every half second."""
    steps = np.random.default_rng(0).uniform(-1, 1, (8, 6)) * np.repeat((0.007, 0.09), 3)
    steps[0] = 0
    moves = [rigid(Rotation.from_rotvec(step[3:]).as_matrix(), step[:3]) for step in steps]
    return 0.5 * np.arange(8), np.array(moves) @ START


def nodding_data(layout):
    gains = np.repeat([patterns(layout, each) for each in nodding()[1]], 50, axis=0)
    return np.einsum("tcs,st->ct", gains, waves(400))


def write_track(path):
    times, transforms = nodding()
    quaternions = mne.transforms.rot_to_quat(transforms[:, :3, :3])
    rows = np.column_stack((times, quaternions, transforms[:, :3, 3], np.ones((8, 3))))
    mne.chpi.write_head_pos(path, rows)
    return path


def clean(layout, data, *sets, first=0, size=64, stream="clean"):
    config = load_config(stages="sss", sets=sets)
    runner = Runner(config, layout, RATE, stream)
    blocks = (Block(data[:, at : at + size], first + at) for at in range(0, data.shape[1], size))
    return np.hstack([block.data for block in runner.run(blocks)])[:FIELDS]


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_compensation_agrees_with_mne_along_a_real_track(real_data):
    path = real_data / "squid" / "head_motion.pos"
    track, head_pos = read_maxfilter(path), mne.chpi.read_head_pos(path)
    shifts, rotations, _ = mne.chpi.head_pos_to_trans_rot_t(head_pos)
    assert_allclose(track.device_to_head, [*map(rigid, rotations, shifts)], atol=1e-9)
    layout = fixed_array(track.device_to_head[0])
    # Up to 15.5 s, by when the head has nodded by 8°. benchmarks/geometry.py takes all of it.
    row = np.searchsorted(np.rint(track.times * RATE), np.arange(900, 1550), side="right") - 1
    gains = np.array([patterns(layout, each) for each in track.device_to_head])[row]
    data = np.einsum("tcs,st->ct", gains, waves(650))
    raw = mne.io.RawArray(data.copy(), to_info(layout, RATE), first_samp=900)
    options = {"head_pos": head_pos[: row[-1] + 1], "regularize": None, "mc_interp": "hann"}
    theirs = mne.preprocessing.maxwell_filter(raw, CENTRE, 6, **options).get_data()[:FIELDS, 500:]
    sets = f"pose.maxfilter={path}", "sss.regularize=false"
    ours, data = clean(layout, data, *ORDERS, *sets, first=900)[:, 500:], data[:, 500:]
    assert error(ours[:, :90], theirs[:, :90]) < 0.01
    assert error(data, theirs) > 0.1


@pytest.mark.parametrize("more", [(), ("sss.window_s=8",)])
def test_a_moving_head_is_rebuilt_as_a_still_one_whatever_the_blocks(tmp_path, more):
    layout = fixed_array()
    data, still = nodding_data(layout), patterns(layout, START) @ waves(400)
    if more:
        # Temporal SSS takes sources for interference unless noise hides what the basis misses.
        noise = 3e-14 * np.random.default_rng(0).normal(size=(FIELDS, 1200))
        data, still = (np.hstack((x, np.zeros((FIELDS, 800)))) + noise for x in (data, still))
    sets = *ORDERS, f"pose.maxfilter={write_track(tmp_path / 'a.pos')}", "pose.interpolate=false"
    ours = clean(layout, data, *sets, *more)
    expected = clean(layout, still, "sss.internal_order=6", *more)
    assert error(ours[:, :400], expected[:, :400]) < 0.3 * error(data, still)
    assert_allclose(clean(layout, data, *sets, *more, size=37), ours, rtol=0, atol=1e-19)


def test_nothing_is_compensated_unless_it_is_asked_for(tmp_path):
    layout = fixed_array()
    data, track = nodding_data(layout), f"pose.maxfilter={write_track(tmp_path / 'a.pos')}"
    assert_array_equal(clean(layout, data, track), clean(layout, data))
    with pytest.raises(ConfigError, match=r"needs the head's track.*pose\.maxfilter"):
        clean(layout, data, "sss.movement=true")


def test_a_tracker_in_a_frame_of_its_own_gives_the_track_and_may_lose_the_head():
    layout = fixed_array()
    to_device = rigid(Rotation.from_rotvec((1.0, -0.4, 2.0)).as_matrix(), (0.5, -1.0, 0.2))
    marker = rigid(Rotation.from_rotvec((0.3, 0.3, 0)).as_matrix(), (0, 0.1, 0.02))
    bodies = np.linalg.inv(to_device) @ np.linalg.inv(nodding()[1]) @ marker
    poses = np.hstack((bodies[:, :3, 3], Rotation.from_matrix(bodies[:, :3, :3]).as_rotvec()))
    data = np.vstack((nodding_data(layout), np.repeat(poses, 50, axis=0).T))
    data[FIELDS:, 160:190] = np.nan
    tracked = replace(layout, channels=(*layout.channels, *POSES))
    sets = *ORDERS, f"pose.tracker_to_device={to_device.tolist()}"
    ours = clean(tracked, data, *sets, stream="fast")
    still = clean(layout, patterns(layout, START) @ waves(400), "sss.internal_order=6")
    assert error(ours, still) < 0.03 < 0.2 < error(data[:FIELDS], still)


@pytest.mark.parametrize("destination", ["layout", "mean"])
def test_the_cleaned_file_has_the_destination_and_chain_forward_stays_true(tmp_path, destination):
    layout = fixed_array()
    write(tmp_path / "a_raw.fif", layout, nodding_data(layout), RATE)
    sets = [*ORDERS, f"pose.maxfilter={write_track(tmp_path / 'a.pos')}", "pose.interpolate=false"]
    sets += [f"sss.destination={destination}", f"head.device_to_head={START.tolist()}"]
    clean_file(tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", load_config(None, "sss", sets))
    noise = clean(layout, np.random.default_rng(0).normal(0, 1e-13, (FIELDS, 400)), *sets)
    (tmp_path / "a.pos").unlink()
    recording, cleaned = load(tmp_path / "b_raw.fif")
    moved = np.abs(np.subtract(recording.layout.device_to_head, START)).max() > 1e-3
    assert moved == (destination == "mean")
    space = mne.setup_volume_source_space(pos={"rr": SOURCES, "nn": MOMENTS / 1e-7})
    sphere = mne.make_sphere_model(CENTRE, head_radius=None)
    forward = mne.make_forward_solution(recording.info, None, space, sphere)
    forward, rank = chain_forward(forward, tmp_path / "b_raw.fif")
    gain = np.einsum("csx,sx->cs", forward["sol"]["data"].reshape(FIELDS, 3, 3), MOMENTS)
    assert error(cleaned[:FIELDS], gain @ waves(400)) < 0.03
    strengths = np.linalg.svd(noise, compute_uv=False)
    assert rank["mag"] == np.sum(strengths > 1e-6 * strengths[0])


def test_the_daemon_compensates_from_pose_messages_as_its_recording_does_offline():
    sets = ["simulate.rig=triaxial:24", "stages=sss", "pose.messages=true", "sss.movement=true"]
    sets += ["sss.internal_order=4", "sss.external_order=1"]
    with bench(*sets) as running:
        for x in (0.0, 0.01):
            assert running.ask("pose", position=[x, 0, 0], quaternion=[0, 0, 0, 1])["ok"]
            running.feed(200)
        raw, fast = (joined(running.blocks(stream))[1] for stream in ("raw", "fast"))
        layout = running.runtime.spec.layout
    assert_allclose(raw[layout.index("head_x"), [100, 300]], (0, 0.01), atol=1e-6)
    for chosen, same in ((sets, True), ([*sets, "sss.movement=false"], False)):
        blocks = Runner(load_config(sets=chosen), layout, 1000.0, "fast").run([Block(raw, 0)])
        again = np.hstack([block.data for block in blocks])[:72, 200 : fast.shape[1]]
        assert (error(again, fast[:72, 200:]) < 1e-5) == same


def test_the_simulator_can_move_a_head_within_a_fixed_array():
    def brain(*sets, **more):
        scene = {"rig": "triaxial:40", "scene": "phantom", "phantom_m": (0.02, 0, 0.04)}
        simulation = Simulation(SimulatorSettings(**scene, **more))
        parts = simulation.next(1500)
        data = np.vstack((parts.brain[:120], parts.data[120:]))
        return clean(simulation.layout, data, "sss.internal_order=6", *sets)[:120]

    still, moving = brain(), {"movement": True, "fixed_array": True}
    assert error(brain(*ORDERS, **moving), still) < 0.3 * error(brain(**moving), still)


@pytest.mark.parametrize(
    "rows, message",
    [
        ("", "lists no head position"),
        ("1 0 0 0 0 0 40 1 0 0", "in metres"),
        ("1 .9 .9 0 0 0 .04 1 0 0", "line 2: this is no rotation"),
        ("2 0 0 0 0 0 .04 1 0 0\n1 0 0 0 0 0 .04 1 0 0", "line 3: the time does not rise"),
    ],
)
def test_a_track_that_cannot_be_right_is_refused(tmp_path, rows, message):
    (tmp_path / "a.pos").write_text(f"Time q1 q2 q3 q4 q5 q6 g-value error velocity\n{rows}\n")
    with pytest.raises(OpmdError, match=message):
        read_maxfilter(tmp_path / "a.pos")


def test_a_track_of_another_time_gets_a_warning(tmp_path, caplog):
    layout, track = fixed_array(), f"pose.maxfilter={write_track(tmp_path / 'a.pos')}"
    clean(layout, nodding_data(layout)[:, :10], *ORDERS, track, first=9000)
    assert "set pose.offset_s" in caplog.text
