import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from opmd.core.errors import ConfigError, OpmdError
from support.files import load, write_tdms

VALUES = np.random.default_rng(0).normal(size=(4, 230)).round(6)


@pytest.fixture
def tdms(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    properties = {"wf_increment": 1 / 1200, "unit_string": "Volts"}
    names = ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2", "Trigger"]
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for part in np.array_split(VALUES, 3, axis=1):
            pairs = zip(names, part, strict=True)
            writer.write_segment([nptdms.ChannelObject("task", *p, properties) for p in pairs])
    return tmp_path / "a.tdms"


def test_tdms_volts_become_a_field_only_on_request(tdms):
    with pytest.raises(ConfigError, match="--unit"):
        load(tdms)
    recording, data = load(tdms, unit="V")
    assert (recording.rate, recording.layout.channels[3].kind) == (1200, "trigger")
    assert_allclose(data, VALUES * ([[1e-9 / 2.7]] * 3 + [[1]]))


def test_tdms_cut_short_is_refused(tdms):
    os.truncate(tdms, tdms.stat().st_size - 100)
    with pytest.raises(OpmdError, match="cut short"):
        load(tdms, unit="V")


NOON = np.datetime64("2024-03-01T12:00:00", "us")
PULSE = np.repeat(np.array([0, 200, 0], np.uint8), [10, 5, 85])


def field(values, after_ms=None, **properties):
    stated = {} if after_ms is None else {"wf_start_time": NOON + np.timedelta64(after_ms, "ms")}
    return values, {"wf_increment": 0.001, "unit_string": "pT", **stated, **properties}


def line(after_ms=None, **properties):
    return field(PULSE, after_ms, unit_string="", **properties)


def read(tmp_path, *segments):
    write_tdms(tmp_path / "a.tdms", *segments)
    recording, data = load(tmp_path / "a.tdms")
    return recording, data / recording.scale[:, None]


@pytest.mark.parametrize(("lost_bytes", "samples"), [(0, 230), (80, 220)])
def test_a_segment_that_was_left_open_is_read_as_far_as_it_goes(tmp_path, lost_bytes, samples):
    parts = ({"A": field(VALUES[0, :100])}, {"A": field(VALUES[0, 100:])})
    content = bytearray(write_tdms(tmp_path / "a.tdms", *parts).read_bytes())
    at = content.rfind(b"TDSm") + 12
    content[at : at + 8] = b"\xff" * 8
    (tmp_path / "a.tdms").write_bytes(content[: len(content) - lost_bytes])
    recording, data = load(tmp_path / "a.tdms")
    assert_allclose(data[0], VALUES[0, :samples] * 1e-12)
    assert any("incomplete" in text for text in recording.warnings) == bool(lost_bytes)


def test_a_file_cut_within_a_segments_header_is_refused(tdms):
    os.truncate(tdms, tdms.read_bytes().rfind(b"TDSm") + 20)
    with pytest.raises(OpmdError, match="cut short"):
        load(tdms, unit="V")


@pytest.mark.parametrize(
    ("stated", "pulse"),
    [
        (line(), (10, 15)),
        (line(40), (50, 55)),
        (line(-8), (2, 7)),
        (line(0, wf_start_offset=0.02), (30, 35)),
        (line(0, wf_increment=0.002), (20, 30)),
    ],
)
def test_shorter_lines_keep_their_codes_and_their_time(tmp_path, stated, pulse):
    recording, data = read(tmp_path, {"A": field(VALUES[0], 0), **dict.fromkeys("BCD", stated)})
    assert [c.kind for c in recording.layout.channels] == ["primary", *["trigger"] * 3]
    assert_allclose(data[0], VALUES[0])
    assert data[3].tolist() == [200 * (pulse[0] <= at < pulse[1]) for at in range(230)]


def test_segments_with_their_own_starts_date_the_run_and_show_its_pauses(tmp_path):
    parts = ({"A": field(VALUES[0, :100], after_ms)} for after_ms in (0, 100, 700))
    recording, data = read(tmp_path, *parts)
    assert recording.start_ns == NOON.astype(int) * 1000
    assert recording.segments() == [(0, 200), (700, 800)]
    assert_allclose(data[0, 700:], VALUES[0, :100])


def test_a_field_that_starts_later_is_unknown_until_then(tmp_path):
    recording, data = read(tmp_path, {"A": field(VALUES[0], 30), "B": field(VALUES[1], 0)})
    unknown = [np.nan] * 30
    assert_allclose(data, [[*unknown, *VALUES[0]], [*VALUES[1], *unknown]])
    assert len(recording.warnings) == 2


def test_a_channel_of_times_wins_over_a_rounded_step(tmp_path):
    times = (np.arange(230) / 2399, {})
    recording, _ = read(tmp_path, {"Time": times, "A": field(VALUES[0], wf_increment=0.000417)})
    assert (recording.rate, recording.warnings) == (2399, [])


@pytest.mark.parametrize("name", ["raw1", "raw_timestamps", "big_endian"])
def test_a_file_that_labview_wrote_agrees_with_nptdms(name):
    nptdms = pytest.importorskip("nptdms")
    if not (path := Path(nptdms.__file__).parent / f"test/data/{name}.tdms").exists():
        pytest.skip("this npTDMS comes without its sample files")
    channels = [c for group in nptdms.TdmsFile.read(path).groups() for c in group.channels()]
    recording, data = load(path, unit="T")
    assert_allclose(data, [channel[:] for channel in channels])
    start_us = channels[0].properties["wf_start_time"].astype(int)
    assert abs(recording.start_ns // 1000 - max(0, start_us)) <= 1
    assert (recording.events, recording.warnings) == ((), [])
