"""Recorders that share a folder, at once or one after another."""

import errno

import numpy as np
import pytest

from opmd.clients.recorder.run_writer import RunWriter
from opmd.core.errors import OpmdError
from support.scripted_daemon import samples


def cut_short(bench, result, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "I/O error")

    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "sync", fail)
        with pytest.raises(OpmdError):
            result.result(60)


@pytest.mark.parametrize("resume", [None, True])
def test_a_live_run_is_not_continued(bench, resume):
    bench.start()
    bench.peer.send(0, 60)
    bench.peer.send(60, 100, ["raw"])
    bench.await_length("run-01_clean", 60)
    second = bench.start(seconds=0.5, resume=resume)
    bench.peer.send(100, 150, ["raw"])
    bench.peer.send(60, 150, ["clean"])
    assert [(run.first, run.samples) for run in second.result(60)] == [(100, 50)]
    assert "Continues" not in bench.sidecar("run-02_raw")


def test_a_run_that_was_cut_short_is_continued_once_whatever_ran_beside_it(bench, monkeypatch):
    first = bench.start()
    bench.peer.send(0, 50)
    bench.await_length("run-01_clean", 50)
    beside = bench.start(seconds=0.1)
    bench.peer.send(50, 100)
    beside.result(60)
    bench.await_length("run-01_clean", 100)
    cut_short(bench, first, monkeypatch)
    for present, expected in ((200, 100), (300, 300)):
        bench.peer.send(present - 100 + 10 * (present > 200), present)
        result = bench.start(seconds=0.1)
        bench.peer.send(present, present + 10)
        assert result.result(60)[0].first == expected
    assert bench.sidecar("run-03_raw")["Continues"] == "run-01"


def test_a_recorder_that_comes_back_too_late_takes_what_is_left_and_says_so(bench, monkeypatch):
    result = bench.start()
    bench.peer.send(0, 100)
    bench.await_length("run-01_clean", 100)
    cut_short(bench, result, monkeypatch)
    bench.peer.send(100, 1000)
    bench.peer.send(1000, 1500)
    result = bench.start(seconds=0.1)
    bench.peer.send(1500, 1510)
    result.result(60)
    np.testing.assert_array_equal(bench.stored("run-02_raw"), samples(700, 1510))
    assert "the 600 samples before" in bench.events("gap", "run-02")[0].fields["reason"]


def test_what_a_killed_recorder_left_is_removed_but_never_a_run(bench):
    hidden = [".run-01.lock", ".run-01_clean_meg.bin.part", ".run-02.lock", "run-02_events.tsv"]
    kept = ["run-01_raw_meg.bin", "run-01_events.tsv", "run-01_config.toml"]
    for name in hidden + kept:
        (bench.folder / name).touch()
    bench.start(streams=("raw",))
    assert sorted(path.name for path in bench.folder.iterdir()) == sorted(kept)
    bench.peer.send(0, 1)


def test_a_recorder_with_a_name_resumes_its_own_run(bench):
    for first, name in ((0, "service"), (100, "desk"), (200, "service")):
        result = bench.start(seconds=0.1, name=name, resume=name == "service")
        bench.peer.send(first, first + 100)
        (recorded,) = result.result(60)
    assert recorded.first == 10
