"""Nothing learns from a stretch that is marked bad, and no stage runs across a join."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.offline.calibration import calibrate_file
from opmd.offline.cleaning import clean_file
from opmd.offline.provenance import run_of
from opmd.pipeline.config.schema import load_config
from support.files import load, write

RATE = 500


@pytest.fixture(scope="module")
def room():
    simulation = Simulation(SimulatorSettings(rig="paper", scene="empty"))
    return simulation.layout, simulation.next(20 * RATE).data.astype(np.float32)


def marked(first_s, stop_s, text="BAD_door", **fields):
    fields |= {"text": text, "duration_s": stop_s - first_s}
    return Event(first_s * RATE, "marker", fields)


def with_tone(data, rows, first_s, stop_s):
    data, span = data.copy(), np.arange(first_s * RATE, stop_s * RATE)
    data[rows, span[0] : span[-1] + 1] += 3e-12 * np.sin(2 * np.pi * 23 * span / RATE)
    return data


def same_arrays(one, other):
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


def test_a_calibration_does_not_depend_on_a_marked_stretch(room, tmp_path):
    layout, data = room
    fitted = []
    for name, values in (("a", data), ("b", with_tone(data, slice(0, 10), 2, 7))):
        write(tmp_path / f"{name}_meg.bin", layout, values, RATE, [marked(2, 7, "bad subject")])
        fitted.append(calibrate_file(tmp_path / f"{name}_meg.bin", load_config()))
    assert fitted[0].seconds == 13
    assert all(same_arrays(fitted[0].stages[x], fitted[1].stages[x]) for x in fitted[0].stages)


def test_a_channel_that_is_marked_throughout_is_left_out_of_a_calibration(room, tmp_path):
    layout, data = room
    write(tmp_path / "a_meg.bin", layout, data, RATE, [marked(0, 20, channels=[layout.names[2]])])
    assert calibrate_file(tmp_path / "a_meg.bin", load_config()).unusable == (layout.names[2],)


@pytest.mark.parametrize(
    ("event", "longest"),
    [(marked(0, 20), "0.0"), (Event(RATE, "marker", {"text": "EDGE boundary"}), "1.0")],
)
def test_a_room_with_no_long_piece_is_refused_with_the_cause(room, tmp_path, event, longest):
    write(tmp_path / "a_meg.bin", room[0], room[1][:, : 2 * RATE], RATE, [event])
    with pytest.raises(OpmdError, match=f"marked BAD, .* at most {longest} s"):
        calibrate_file(tmp_path / "a_meg.bin", load_config(stages="fsssc"))


@pytest.mark.parametrize("rows", [slice(0, 10), slice(2, 3)], ids=["all", "one channel"])
def test_live_models_do_not_depend_on_a_marked_stretch(room, tmp_path, rows):
    layout, data = room
    event = marked(6, 10, channels=[] if rows.start == 0 else [layout.names[2]])
    models = []
    for name, values in (("a", data), ("b", with_tone(data, rows, 6, 10))):
        write(tmp_path / f"{name}_meg.bin", layout, values, RATE, [event])
        clean_file(tmp_path / f"{name}_meg.bin", tmp_path / f"{name}.fif", load_config())
        models.append(run_of(tmp_path / f"{name}.fif").changes())
    assert models[0]
    assert all(same_arrays(a.arrays, b.arrays) for a, b in zip(*models, strict=True))
    assert load(tmp_path / "b.fif")[1][2, 7 * RATE : 9 * RATE].any()


@pytest.mark.parametrize("text", ["EDGE boundary", "BAD_time_jump", "New Segment/"])
def test_each_side_of_a_join_is_cleaned_as_a_recording_of_its_own(room, tmp_path, text):
    layout, data, at = room[0], room[1][:, : 4 * RATE].copy(), 777
    data[:10, at:] += 2e-10
    write(tmp_path / "both_meg.bin", layout, data, RATE, [Event(at, "marker", {"text": text})])
    write(tmp_path / "second_meg.bin", layout, data[:, at:], RATE, first=at)
    cleaned = []
    for name in ("both", "second"):
        clean_file(tmp_path / f"{name}_meg.bin", tmp_path / f"{name}.fif", load_config())
        cleaned.append(load(tmp_path / f"{name}.fif")[1])
    assert_allclose(cleaned[0][:, at:], cleaned[1], rtol=0, atol=1e-17)
    assert_array_equal(cleaned[0][-1], data[-1])
