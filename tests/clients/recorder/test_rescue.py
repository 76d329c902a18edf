"""Files that are taken away from under a recorder."""

import hashlib
import os
import shutil
import sys

import numpy as np
import pytest

from opmd.clients.recorder import rescue
from opmd.core.errors import OpmdError
from opmd.formats.readers import open_recording
from support.commands import wait_for
from support.scripted_daemon import samples, time_of

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows lets no open file go")


def recording(bench, stop):
    """A recorder of `stop` + 100 samples, which has written the first `stop` of them."""
    result = bench.start(seconds=stop / 100 + 1)
    bench.peer.event(20, "marker", text="before")
    for first in range(0, stop, 100):
        bench.peer.send(first, first + 100)
        bench.await_length("run-01_clean", first + 100)
    bench.await_length("run-01_raw", stop)
    return result


def overwrite(path):
    path.write_bytes(bytes(5000))


def replace(path):
    shutil.copy(path, copy := path.with_name("copy"))
    copy.replace(path)


@pytest.mark.parametrize(
    ("name", "harm", "length"),
    [
        pytest.param("run-01_raw_meg.bin", os.remove, 1500, marks=posix),
        pytest.param(
            "run-01_clean_meg.bin", lambda p: p.rename(p.with_name("x")), 1500, marks=posix
        ),
        pytest.param("run-01_events.tsv", replace, 300, marks=posix),
        pytest.param("", shutil.rmtree, 1500, marks=posix),
        ("run-01_raw_meg.bin", lambda path: os.truncate(path, 12 * 1250 + 5), 1500),
        ("run-01_clean_meg.bin", overwrite, 300),
        ("run-01_events.tsv", lambda path: os.truncate(path, 0), 300),
    ],
)
def test_a_damaged_run_is_written_again_whole_with_an_alarm(bench, name, harm, length):
    """1,500 samples are more than the daemon holds."""
    result = recording(bench, length)
    harm(bench.folder / name)
    wait_for(lambda: any("written again, whole" in text for text in bench.problems()))
    bench.peer.send(length, length + 100)
    (recorded,) = result.result(60)
    assert recorded.lost == 0
    for path in recorded.paths:
        with open_recording(path) as stored:
            np.testing.assert_array_equal(stored.read(0, stored.samples), samples(0, length + 100))
            assert [event.fields["text"] for event in stored.events] == ["before"]
        keys = bench.sidecar(path.name.removesuffix("_meg.bin"))
        assert keys["SHA256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert not list(bench.folder.glob(".*"))


def test_what_neither_the_file_nor_the_daemon_has_is_a_gap_and_a_failure(bench):
    result = recording(bench, 1500)
    os.truncate(bench.folder / "run-01_raw_meg.bin", 12 * 200)
    wait_for(lambda: any("samples that are lost" in text for text in bench.problems()))
    bench.peer.send(1500, 1600)
    with pytest.raises(OpmdError, match=r"was cut short.*less 300 samples"):
        result.result(60)
    (gap,) = bench.events("gap", "run-02")
    assert (gap.sample, gap.fields["samples"], gap.fields["stream"]) == (200, 300, "raw")
    expected = samples(0, 1600)
    np.testing.assert_array_equal(bench.stored("run-02_clean"), expected)
    expected[:, 200:500] = 0
    np.testing.assert_array_equal(bench.stored("run-02_raw"), expected)


def test_damage_in_the_last_moment_is_not_reported_as_recorded(bench):
    result = recording(bench, 100)
    os.truncate(bench.folder / "run-01_raw_meg.bin", 0)
    bench.stop.set()
    assert result.result(60)[0].paths[0].name == "run-02_raw_meg.bin"
    np.testing.assert_array_equal(bench.stored("run-02_raw"), samples(0, 100))


def test_a_run_too_large_to_copy_keeps_its_newest_part_and_says_so(bench, monkeypatch):
    monkeypatch.setattr(rescue.RunWriter, "free_bytes", lambda _: 2 * 24 * 150)
    result = recording(bench, 400)
    os.truncate(bench.folder / "run-01_events.tsv", 0)
    bench.stop.set()
    with pytest.raises(OpmdError, match="less 250 samples"):
        result.result(60)
    np.testing.assert_array_equal(bench.stored("run-02_raw"), samples(250, 400))
    assert bench.sidecar("run-02_raw")["StartTimeNs"] == time_of(250)
    assert "no time or space" in bench.events("gap", "run-02")[0].fields["reason"]


def test_sidecars_are_written_again_in_place(bench):
    result = recording(bench, 100)
    (bench.folder / "run-01_raw_meg.json").unlink()
    (bench.folder / "run-01_clean_channels.tsv").write_text("name")
    wait_for(lambda: any("written again" in text for text in bench.problems()))
    bench.peer.send(100, 200)
    for path in result.result(60)[0].paths:
        with open_recording(path) as stored:
            assert path.name.startswith("run-01") and stored.samples == 200
