"""The recorder against chosen losses. tests/cli/test_clients.py has the real daemon."""

import errno
import hashlib
import threading

import numpy as np
import pytest

from opmd.clients import Control
from opmd.clients.recorder import RecordingPlan, record
from opmd.clients.recorder.run_writer import RunWriter
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.wire import SOURCE_ENDED
from opmd.formats.readers import open_recording
from support.commands import wait_for
from support.scripted_daemon import samples, time_of


def test_seconds_of_samples_are_recorded_over_the_same_range_with_a_checksum(bench):
    bench.peer.send(0, 50, ["raw"])
    result = bench.start(seconds=1, subject="01", task="a\tb")
    bench.peer.event(60, "marker", text="=1+1\n\t")
    bench.peer.event(170, "marker", text="too late")
    bench.peer.send(50, 120, ["raw"], drop=True)
    bench.peer.send(120, 200, ["raw"])
    bench.peer.send(0, 200, ["clean"])
    (recorded,) = result.result(60)
    assert (recorded.first, recorded.samples, recorded.lost) == (50, 100, 0)
    for name, path in zip(("run-01_raw", "run-01_clean"), recorded.paths, strict=True):
        np.testing.assert_array_equal(bench.stored(name), samples(50, 150))
        keys = bench.sidecar(name)
        assert (keys["FirstSample"], keys["StartTimeNs"]) == (50, time_of(50))
        assert (keys["Subject"], keys["TaskName"]) == ("01", "a\tb")
        assert keys["SHA256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert [event.fields["text"] for event in bench.events("marker")] == ["=1+1\n\t"]


def test_a_request_to_stop_waits_for_the_slower_stream(bench):
    result = bench.start()
    bench.peer.send(0, 100, ["raw"])
    bench.await_length("run-01_raw", 100)
    asked = len(bench.peer.requests)
    bench.stop.set()
    wait_for(lambda: {"op": "status"} in bench.peer.requests[asked:])
    bench.peer.send(100, 150, ["raw"])
    bench.peer.send(0, 150, ["clean"])
    result.result(60)
    np.testing.assert_array_equal(bench.stored("run-01_raw"), samples(0, 100))
    np.testing.assert_array_equal(bench.stored("run-01_clean"), samples(0, 100))


def test_lost_samples_are_zeros_with_one_gap_event(bench):
    result = bench.start(seconds=1)
    bench.peer.send(0, 10)
    bench.peer.event(10, "gap", samples=20, reason="overrun")
    bench.peer.send(30, 90)
    bench.peer.event(90, "gap", samples=50, reason="overrun")
    bench.peer.send(140, 150)
    assert result.result(60)[0].lost == 30
    expected = samples(0, 100)
    expected[:, 10:30] = expected[:, 90:] = 0
    np.testing.assert_array_equal(bench.stored("run-01_clean"), expected)
    assert [(e.sample, e.fields["samples"]) for e in bench.events("gap")] == [(10, 20), (90, 10)]


def test_a_gap_that_began_before_the_first_sample_is_stored_from_there(bench):
    bench.peer.send(0, 10)
    bench.peer.send(10, 50, ["raw"])
    result = bench.start(seconds=0.5)
    bench.peer.send(50, 100, ["raw"])
    bench.await_length("run-01_raw", 50)
    bench.peer.event(10, "gap", samples=60, reason="failure", stream="clean")
    bench.peer.send(70, 100, ["clean"])
    assert result.result(60)[0].lost == 20
    assert [(e.sample, e.fields["samples"]) for e in bench.events("gap")] == [(50, 20)]


def test_a_replay_that_ends_just_as_the_recorder_joins_is_taken_from_the_history(bench):
    bench.peer.send(0, 80)
    result = bench.start()
    bench.peer.reason = SOURCE_ENDED
    bench.peer.beat("stopped")
    assert [(run.first, run.samples) for run in result.result(60)] == [(0, 80)]
    np.testing.assert_array_equal(bench.stored("run-01_clean"), samples(0, 80))


def test_the_rails_that_an_earlier_change_of_gain_left_are_stored(bench):
    bench.peer.limit_changes += [
        {"sample": sample, "channel": "CH1", "limit": limit}
        for sample, limit in ((2, 1e-9), (5, 2e-9), (15, 3e-9))
    ]
    bench.peer.send(0, 10)
    result = bench.start(seconds=0.1)
    bench.peer.send(10, 20)
    with open_recording(result.result(60)[0].paths[0]) as recording:
        assert [channel.limit for channel in recording.layout.channels] == [2e-9, None, None]


def test_a_crash_of_the_daemon_keeps_all_raw_data_and_its_next_run_takes_a_new_number(bench):
    result = bench.start(seconds=1.5)
    bench.peer.send(0, 60)
    bench.peer.send(60, 100, ["raw"])
    bench.await_length("run-01_raw", 100)
    bench.peer.restart()
    bench.peer.send(0, 70, drop=True)
    bench.peer.beat()
    first, second = result.result(60)
    assert (first.samples, first.lost) == (100, 40)
    assert bench.stored("run-01_clean").shape == (3, 100)
    assert bench.events("gap")[0].fields["stream"] == "clean"
    assert [(e.sample, e.fields["state"]) for e in bench.events("device")] == [(99, "run-cut")]
    assert (second.first, second.samples) == (0, 50)
    np.testing.assert_array_equal(bench.stored("run-02_clean"), samples(0, 50))


def test_the_channels_that_were_bad_before_the_first_sample_are_stored(bench):
    bench.peer.bad = ["CH12"]
    bench.peer.event(1, "channel", channel="CH12", bad=True, reason="railed")
    bench.peer.event(2, "channel", channel="CH1", bad=True, reason="jump")
    bench.peer.event(3, "channel", channel="CH1", bad=False, reason="jump")
    bench.peer.send(0, 10)
    result = bench.start(seconds=0.1)
    bench.peer.send(10, 20)
    result.result(60)
    (event,) = bench.events("channel")
    assert (event.sample, event.fields["channel"], event.fields["reason"]) == (10, "CH12", "railed")
    table = (bench.folder / "run-01_clean_channels.tsv").read_text(encoding="utf-8")
    assert [line.split("\t")[3] for line in table.splitlines()[1:]] == ["good", "bad", "good"]


@pytest.mark.parametrize(("resume", "first"), [(None, 300), (True, 100)])
def test_after_a_clean_close_the_pause_is_fetched_only_on_request(bench, resume, first):
    for sent, recorded in ((0, 100), (300, 400)):
        result = bench.start(seconds=1, resume=resume)
        bench.peer.send(sent, recorded + 200)
        runs = result.result(60)
    assert (runs[0].first, runs[0].samples) == (first, 400 - first)


def test_a_daemon_that_is_slow_to_answer_at_first_is_waited_for(bench):
    bench.peer.responsive.clear()
    threading.Timer(0.6, bench.peer.responsive.set).start()
    result = bench.start(timeout=0.1, seconds=0.1)
    bench.peer.send(0, 10)
    assert result.result(60)[0].samples == 10


def fail_in_thread(monkeypatch, owner, method, thread, error):
    """Have a method raise in the threads whose name starts so. The result is set once it has."""
    original, raised = getattr(owner, method), threading.Event()

    def failing(*arguments, **options):
        if threading.current_thread().name.startswith(thread):
            raised.set()
            raise error
        return original(*arguments, **options)

    monkeypatch.setattr(owner, method, failing)
    return raised


@pytest.mark.parametrize(
    ("owner", "method", "thread", "error", "message"),
    [
        (RunWriter, "sync", "disk sync", OSError(errno.EIO, "I/O error"), "Cannot write.*I/O"),
        (RunWriter, "sync", "disk sync", ValueError("odd"), "disk sync failed.*odd"),
        (Control, "request", "heartbeat", KeyError("odd"), "heartbeat failed.*odd"),
    ],
)
def test_a_failure_of_the_sync_or_the_heartbeat_ends_the_recording_and_is_named(
    bench, monkeypatch, caplog, owner, method, thread, error, message
):
    result = bench.start(streams=("raw",))
    bench.peer.send(0, 10)
    bench.await_length("run-01_raw", 10)
    raised = fail_in_thread(monkeypatch, owner, method, thread, error)
    assert raised.wait(60)
    with pytest.raises(OpmdError, match=message):
        result.result(60)
    assert "SHA256" not in bench.sidecar("run-01_raw")
    assert not any(request.get("done") for request in bench.peer.requests)
    assert sum(bool(line.exc_info) for line in caplog.records) == (not isinstance(error, OSError))


def test_a_fault_in_storing_the_calibration_is_logged_and_the_recording_goes_on(
    bench, monkeypatch, caplog
):
    fail_in_thread(monkeypatch, Control, "request", "archiver", KeyError("odd"))
    result = bench.start(seconds=0.1)
    bench.peer.send(0, 10)
    assert result.result(60)[0].samples == 10
    assert "The calibration at sample 0 is not stored" in caplog.text


def test_a_folder_that_cannot_be_written_is_refused_at_once(bench):
    (bench.folder / "file").touch()
    with pytest.raises(OpmdError, match="Cannot write in"):
        next(record(RecordingPlan(bench.folder / "file"), Control(bench.peer.address), bench.stop))


@pytest.mark.parametrize("options", [{"streams": ("claen",)}, {"seconds": 0}, {"seconds": np.nan}])
def test_a_senseless_plan_is_refused(tmp_path, options):
    with pytest.raises(ConfigError):
        RecordingPlan(tmp_path, **options)


def test_a_stop_keeps_up_with_small_blocks_while_it_waits_for_the_slower_stream(bench, caplog):
    result = bench.start()
    bench.peer.send(0, 100, ["raw"])
    bench.await_length("run-01_raw", 100)
    asked = len(bench.peer.requests)
    bench.stop.set()
    wait_for(lambda: {"op": "status"} in bench.peer.requests[asked:])
    for first in range(100, 400):
        bench.peer.send(first, first + 1, ["raw"])
    for first in range(100):
        bench.peer.send(first, first + 1, ["clean"])
    assert result.result(60)[0].lost == 0 and "silent" not in caplog.text


def test_a_restart_of_the_cleaner_before_the_first_sample_is_stored_for_what_it_covers(bench):
    bench.peer.event(2, "restart", samples=3, part="clean", stream="clean")
    bench.peer.event(5, "restart", samples=10, part="clean", stream="clean")
    bench.peer.send(0, 10)
    result = bench.start(seconds=0.1)
    bench.peer.send(10, 20)
    result.result(60)
    assert [(e.sample, e.fields["samples"]) for e in bench.events("restart")] == [(10, 5)]


def test_a_recording_that_a_failure_of_the_daemon_ends_is_no_success(bench, monkeypatch, caplog):
    monkeypatch.setitem(record.__globals__, "SILENCE_S", 0.1)
    result = bench.start()
    bench.peer.send(0, 50)
    bench.await_length("run-01_clean", 50)
    bench.peer.reason = "The source gave no answer."
    bench.peer.beat("stopped")
    with pytest.raises(OpmdError, match="The daemon failed"):
        result.result(60)
    assert bench.sidecar("run-01_raw")["Samples"] == 50 and "gave no answer" in caplog.text
