import json
import os
import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.formats.fil import Appender
from opmd.formats.fil.verify import repair, verify
from opmd.formats.mne.info import device_to_head
from opmd.formats.store.run_paths import RunPaths
from opmd.formats.tables.events import append_events
from support.files import helmet, load, write, write_foreign_fil


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test_meg.bin"


def test_everything_comes_back_bit_for_bit(path):
    layout = replace(helmet(), device_to_head=tuple(map(tuple, device_to_head(helmet()).tolist())))
    stated = {
        "rate": 1e8 / 99_999,
        "first": 123_456,
        "start_ns": 1_700_000_000_123_456_789,
        "line_hz": 60.0,
        "details": {"TaskName": "rest", "Chain": [{"name": "filter"}]},
        "events": (Event(123_460, "marker", {"text": "go"}),),
    }
    written = write(path, layout, **stated)
    recording, data = load(path)
    assert_array_equal(data, written)
    assert recording.layout == layout
    assert {key: getattr(recording, key) for key in stated} == stated


def test_mne_reads_the_same_samples_geometry_and_head(path):
    layout = helmet()
    written = write(path, events=[Event(0, "channel", {"channel": "CH2", "bad": True})])
    raw = mne.io.read_raw_fil(path, verbose="error")
    assert_array_equal(raw.get_data(), written)
    assert raw.get_channel_types()[5:] == ["mag", "ref_meg", "mag", "stim", "misc"]
    assert raw.info["bads"] == ["CH2"]
    assert_allclose([entry["loc"][:3] for entry in raw.info["chs"]], layout.positions)
    assert_allclose(raw.info["dev_head_t"]["trans"], device_to_head(layout), atol=1e-9)


def test_reading_does_not_import_mne(path):
    write(path)
    code = (
        "import sys, opmd.formats.readers as r; r.open_recording(sys.argv[1]); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert not {"mne", "scipy"} & set(modules)


def test_replacing_needs_permission_and_leaves_no_stale_sidecar(path):
    write(path)
    with pytest.raises(OpmdError, match="--overwrite"):
        write(path)
    write(path, helmet(fiducials={}), overwrite=True)
    assert not load(path)[0].layout.fiducials


def test_a_torn_sample_is_left_out_with_a_warning_and_can_be_cut(path, caplog):
    written = write(path)
    os.truncate(path, path.stat().st_size - 7)
    assert_array_equal(load(path)[1], written[:, :-1])
    assert "torn" in caplog.text
    assert repair(path) == 4 * len(written) - 7
    assert (verify(path).torn_bytes, verify(path).checksum) == (0, "none")
    assert_array_equal(load(path)[1], written[:, :-1])


def test_the_checksum_notices_one_changed_bit(path):
    write(path)
    assert verify(path).checksum == "matches"
    content = bytearray(path.read_bytes())
    content[1003] ^= 1
    path.write_bytes(content)
    assert verify(path).checksum == "differs"


def test_a_newer_format_is_refused(path):
    write(path)
    path.with_suffix(".json").write_text(json.dumps({"FormatVersion": 2}), "utf-8")
    with pytest.raises(OpmdError, match=r"version 2.*Upgrade"):
        load(path)


def test_a_mark_in_the_channel_table_outlasts_an_earlier_recovery(path):
    spell = [
        Event(at, "channel", {"channel": "CH1", "bad": bad}) for at, bad in ((5, True), (9, False))
    ]
    write(path, events=spell)
    table = path.with_name("test_channels.tsv")
    table.write_text(table.read_text("utf-8").replace("good", "Bad", 1), "utf-8")
    marked = Event(0, "channel", {"channel": "CH1", "bad": True, "reason": "operator"})
    assert load(path)[0].events == (marked,)


def test_a_stream_takes_its_runs_events_but_not_another_streams_gaps(tmp_path):
    run = RunPaths.claim(tmp_path)
    write(run.stream("raw"))
    (tmp_path / "run-01_raw_events.tsv").unlink()
    events = [Event(5, "gap", {"samples": 2}), Event(9, "gap", {"samples": 2, "stream": "clean"})]
    append_events(run.events, events, 1000.0)
    assert load(run.stream("raw"))[0].events == (events[0],)
    assert RunPaths.claim(tmp_path).name == "run-02"


@pytest.mark.parametrize("dtype", [">f4", ">f8"])
@pytest.mark.parametrize("channels", [3, 8])
@pytest.mark.parametrize("prepare", [np.float64, np.float32, np.round])
def test_the_precision_of_a_foreign_file_is_found(tmp_path, dtype, channels, prepare):
    values = prepare(1e4 * np.random.default_rng(0).normal(size=(channels, 200)))
    recording, data = load(write_foreign_fil(tmp_path, values, dtype, prefix=""))
    assert_allclose(data, values * 1e-15, rtol=1e-6)
    assert (recording.rate, recording.line_hz) == (1200, None)


def test_a_foreign_file_that_is_cut_short_or_byte_swapped_is_refused(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 200))
    os.truncate(path := write_foreign_fil(tmp_path, values), 1001)
    with pytest.raises(OpmdError, match="cut short"):
        load(path)
    with pytest.raises(OpmdError, match="big-endian"):
        load(write_foreign_fil(tmp_path, values, "<f4"))


def test_a_field_in_an_unknown_unit_needs_the_option(tmp_path):
    path = write_foreign_fil(tmp_path, np.ones((2, 9)), unit="unknown")
    with pytest.raises(OpmdError, match="unit of S0, S1"):
        load(path)
    assert_array_equal(load(path, unit="pT")[1], np.full((2, 9), 1e-12))


def test_a_file_appears_only_with_its_first_samples(tmp_path):
    appender = Appender(path := tmp_path / "x_meg.bin", 2)
    appender.append(np.zeros((2, 0)))
    assert not path.exists()
    for _ in range(2):
        appender.append(np.ones((2, 3)))
    appender.close()
    assert list(tmp_path.iterdir()) == [path]
    assert np.fromfile(path, ">f4").tolist() == [1] * 12
