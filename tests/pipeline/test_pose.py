import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opmd.clients import Subscriber
from opmd.clients.control import Refused
from opmd.core.block import Block
from opmd.core.errors import ConfigError
from opmd.core.layout import Channel, Layout
from opmd.dsp.metrics import band_norm
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.pose import PoseMessages, PoseRequest
from opmd.pipeline.runner import Runner
from support.daemon import daemon

RATE = 200
LAYOUT = Layout((*(Channel(f"C{row}") for row in range(4)), Channel("SYNC", "trigger", "V")))


def head(times):
    """Position in metres and rotation: it starts turned round, where angles wrap."""
    waves = np.sin(2 * np.pi * np.outer(times, (0.21, 0.33, 0.47, 0.29, 0.59, 0.71)))
    return 0.02 * waves[:, :3], Rotation.from_rotvec(0.05 * waves[:, 3:]) * Rotation.from_rotvec(
        (0, 0, np.pi)
    )


def write_take(path, seconds):
    times = np.arange(round(120 * seconds)) / 120
    position, turn = head(times)
    lines = [
        "Format Version,1.22,Rotation Type,Quaternion,Length Units,Millimeters",
        "",
        ",," + ",".join(["Rigid Body"] * 7),
        ",," + ",".join(["head"] * 7),
        ",," + ",".join(["1"] * 7),
        ",," + ",".join(["Rotation"] * 4 + ["Position"] * 3),
        "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z",
    ]
    for frame, (time, *values) in enumerate(np.c_[times, turn.as_quat(), 1000 * position]):
        cells = [""] * 7 if 20 < time < 20.2 else [f"{value:.6f}" for value in values]
        lines.append(",".join([str(frame), f"{time:.6f}", *cells]))
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def moving_run(pulse_s=1.5):
    times, rng = np.arange(40 * RATE) / RATE, np.random.default_rng(0)
    position, turn = head(times - 1.5)
    field = turn.apply((0, 6e-10, 8e-10) + 1e-9 * position, inverse=True)
    fields = rng.standard_normal((4, 3)) @ field.T + 1e-13 * rng.standard_normal((4, len(times)))
    return np.vstack((fields, 5.0 * ((times >= pulse_s) & (times < pulse_s + 0.1))))


def clean(data, handle, *sets, size=RATE, layout=LAYOUT):
    config = load_config(stages="motion", sets=[f"pose.optitrack={handle}", *sets])
    offline = Runner(config, layout, RATE)
    blocks = (Block(data[:, at : at + size], at) for at in range(0, data.shape[1], size))
    return np.hstack([block.data for block in offline.run(blocks)])


def test_a_take_is_aligned_by_its_trigger_and_lost_frames_are_bridged(tmp_path):
    handle, data = write_take(tmp_path / "take.csv", 40), moving_run()
    cleaned = clean(data, handle)
    before, after = (band_norm(x[:4, 10 * RATE :], RATE, (0, 2)) for x in (data, cleaned))
    assert 20 * np.log10(before / after) > 30
    assert cleaned[-1, [RATE, 10 * RATE, round(21.6 * RATE)]].tolist() == [0, 1, 0]
    assert np.array_equal(clean(data, handle, size=7), cleaned)
    shifted = clean(moving_run(pulse_s=0.5), handle, "pose.offset_s=1")
    np.testing.assert_allclose(shifted[5:, 2 * RATE :], cleaned[5:, 2 * RATE :], atol=1e-6)


def test_with_several_lines_the_user_must_name_one(tmp_path):
    layout = Layout((*LAYOUT.channels, Channel("STIM", "trigger", "V")))
    with pytest.raises(ConfigError, match="SYNC, STIM"):
        clean(moving_run(), write_take(tmp_path / "take.csv", 1), layout=layout)


def test_a_real_motive_export_becomes_channels(real_data):
    pose = clean(moving_run(), real_data / "sidecars/optitrack/optiTest.csv")[5:]
    tracked = pose[-1] > 0
    assert tracked.sum() > 5 * RATE
    assert 0 < np.ptp(pose[:3, tracked], axis=1).max() < 1


def test_a_message_holds_from_its_sample_until_it_is_stale():
    pose = PoseMessages(LAYOUT, RATE)

    def send(x, **fields):
        return pose.handle(PoseRequest(position=[x, 0.0, 0.0], quaternion=[0, 0, 0, 1], **fields))

    send(1.0, sample=10)
    send(2.0, sample=20)
    rows = pose.add(Block(np.zeros((5, 100)), 0)).data
    assert rows[5, [10, 19, 20, 99]].tolist() == [1, 1, 2, 2]
    assert rows[-1, [9, 10, 70, 71]].tolist() == [0, 1, 1, 0]
    assert send(3.0, sample=5) == {"sample": 100}


def test_poses_sent_to_the_daemon_appear_in_its_raw_stream():
    with daemon("--simulate", "paper", "--stages", "motion", "--set", "pose.messages=true") as d:
        with pytest.raises(Refused, match="length 1"):
            d.request("pose", position=[0, 0, 0], quaternion=[0, 0, 0, 0])
        sample = d.request("pose", position=[0.25, 0, 0], quaternion=[0, 0, 0, 1])["sample"]
        with Subscriber("raw", d.address, start=sample) as raw:
            first = dict(zip(raw.layout.names, next(iter(raw)).data[:, 0], strict=True))
    assert (first["pose_x"], first["pose_tracked"]) == (0.25, 1)
