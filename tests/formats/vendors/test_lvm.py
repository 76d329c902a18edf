import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.errors import OpmdError
from opmd.core.events import Event
from support.files import load, lvm_file, lvm_segment, lvm_text

VALUES = np.random.default_rng(0).normal(size=(4, 230)).round(6)
FIELDS = {"X1": "pT", "Y1": "pT"}
PICO = VALUES[:2]
NOON_NS = 1_709_294_400 * 10**9  # 2024-03-01 12:00


def read(tmp_path, *segments, **header):
    (tmp_path / "a.lvm").write_text(lvm_file(*segments, **header), "utf-8")
    recording, data = load(tmp_path / "a.lvm")
    return recording, data / recording.scale[:, None]


@pytest.mark.parametrize("mark", ".,")
def test_lvm_gives_kinds_units_and_the_exact_rate(tmp_path, mark):
    text = lvm_text(VALUES).replace(".", mark).rstrip() + "\tthe last, at 3\n"
    (tmp_path / "a.lvm").write_text(text, "utf-8")
    recording, data = load(tmp_path / "a.lvm")
    assert [c.kind for c in recording.layout.channels] == ["primary", "primary", "trigger", "aux"]
    assert (recording.rate, recording.warnings) == (750, [])
    assert recording.events == (Event(229, "marker", {"text": "the last, at 3"}),)
    assert_allclose(data, VALUES * [[1e-12], [1e-12], [1], [1]])


@pytest.mark.parametrize("separator", "\t,")
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("channels", "parts"), [(1, 1), (2, 1), (2, 5)])
def test_every_layout_gives_the_same(tmp_path, caplog, separator, x_columns, channels, parts):
    units, size = dict(list(FIELDS.items())[:channels]), 230 // parts
    segments = [
        lvm_segment(units, PICO[:channels, at : at + size], 2400, at / 2400, x_columns)
        + "***Start_Special***\nPacket_Notes\n1\t2\n***End_Special***\n"
        for at in range(0, 230, size)
    ]
    recording, data = read(tmp_path, *segments, x_columns=x_columns, separator=separator)
    assert_allclose(data, PICO[:channels])
    assert (recording.rate, recording.start_ns, recording.events) == (2400, NOON_NS, ())
    assert not caplog.text


@pytest.mark.parametrize(("x_columns", "parts"), [("One", 1), ("No", 4)])
@pytest.mark.parametrize("rate", [2399, 1024, 1e5 / 83])
def test_the_times_or_the_segments_starts_give_the_rate(tmp_path, rate, x_columns, parts):
    segments = [
        lvm_segment(FIELDS, np.zeros((2, 2000 // parts)), rate, at / rate, x_columns)
        for at in range(0, 2000, 2000 // parts)
    ]
    recording, _ = read(tmp_path, *segments, x_columns=x_columns)
    assert recording.rate == pytest.approx(rate, rel=2e-6)
    assert (recording.samples, recording.warnings) == (2000, [])


def test_a_rate_that_stays_in_doubt_is_called_so(tmp_path):
    recording, _ = read(tmp_path, lvm_segment(FIELDS, PICO, 2343, 0, "No"), x_columns="No")
    assert "only to within" in recording.warnings[0]


@pytest.mark.parametrize(
    ("x_columns", "x0", "time"),
    [("One", 0.6, "12:00:00"), ("No", 0.6, "12:00:00.6"), ("One", 0, "12:00:00.6")],
)
def test_a_segment_after_a_pause_is_put_where_it_belongs(tmp_path, x_columns, x0, time):
    recording, data = read(
        tmp_path,
        lvm_segment(FIELDS, PICO[:, :100], 1000, 0, x_columns),
        lvm_segment(FIELDS, PICO[:, 100:], 1000, x0, x_columns, time),
        x_columns=x_columns,
    )
    assert recording.segments() == [(0, 100), (600, 730)]
    assert_allclose(data, np.hstack([PICO[:, :100], np.zeros((2, 500)), PICO[:, 100:]]))


def test_segments_that_overlap_are_joined_and_marked(tmp_path):
    segments = (lvm_segment(FIELDS, PICO, 1000, x0) for x0 in (0, 0.1))
    recording, _ = read(tmp_path, *segments)
    assert recording.segments() == [(0, 230), (230, 460)]
    assert "BAD_time_jump" in recording.warnings[0]


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_a_line_with_its_own_start_and_length_keeps_its_time(tmp_path, x_columns):
    line = np.repeat([0.0, 1, 0], [10, 5, 85])
    units, rows = FIELDS | {"T1": "1|0", "none": "V"}, [*PICO, line, []]
    segment = lvm_segment(units, rows, 1000, [0, 0, 0.05, 0], x_columns)
    recording, data = read(tmp_path, segment, x_columns=x_columns)
    assert recording.layout.names == ("X1", "Y1", "T1")
    assert_allclose(data[:2], PICO)
    assert_array_equal(np.flatnonzero(data[2]), range(60, 65))


def test_a_file_that_ends_early_or_changes_its_unit_is_called_so(tmp_path):
    segment = lvm_segment(FIELDS, PICO, 1000)
    recording, _ = read(tmp_path, "".join(segment.splitlines(keepends=True)[:-30]))
    assert "says 230 samples, but 200 follow" in recording.warnings[0]
    with pytest.raises(OpmdError, match="changes from pT to nT"):
        read(tmp_path, segment, segment.replace("pT", "nT"))


def test_starts_that_a_spreadsheet_has_rounded_make_no_gaps(tmp_path):
    segments = [lvm_segment(FIELDS, PICO, 375, n * 230 / 375, "No") for n in range(30)]
    saved = (re.sub(r"\S+E[+-]\d+", lambda x: f"{float(x[0]):.2E}", text) for text in segments)
    recording, _ = read(tmp_path, *saved, x_columns="No")
    assert (recording.rate, recording.samples, recording.events) == (375, 6900, ())
