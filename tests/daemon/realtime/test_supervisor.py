"""Parts that hang or die. A check is made to count as two seconds, so that nothing waits."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.daemon.realtime import supervisor
from opmd.daemon.realtime.worker import Worker
from opmd.dsp.stages.filter import Filter
from support.commands import wait_for
from support.runtime import GatedWorker, assert_same_stream, bench, joined


@pytest.fixture(autouse=True)
def quick_clock(monkeypatch):
    monkeypatch.setattr(supervisor, "time", SimpleNamespace(monotonic=count(step=2).__next__))
    monkeypatch.setattr(GatedWorker, "watch", lambda *_: None, raising=False)


def check_until(watch, live, condition):
    def holds():
        live.runtime.acquisition.last_active = time.monotonic()
        watch.check()
        return condition()

    wait_for(holds)


def test_a_child_that_hangs_is_killed_and_can_be_replaced():
    with closing(Worker("clean", "lower")) as worker, ThreadPoolExecutor() as threads:
        worker.build(os.getpid)
        psutil.Process(first := worker.call(int)).suspend()
        call = threads.submit(worker.call, int)
        wait_for(lambda: worker.watch(5) or call.done())
        with pytest.raises(OpmdError, match="clean process hung"):
            call.result()
        worker.restart()
        assert worker.call(int) != first


def test_a_cleaner_that_is_replaced_repeats_an_undisturbed_run_or_says_where_not():
    runs = []
    for seconds, failures in ((60, 0), (60, 1), (2, 1)):
        with bench("stages=filter", f"history.seconds={seconds}") as live:
            live.feed(2000, size=250)
            live.cleaner.failures = failures
            live.feed(500, size=250)
        runs.append(live)
    undisturbed, remembering, forgetful = runs
    assert_same_stream(undisturbed.blocks("clean"), remembering.blocks("clean"))
    indices, data = joined(forgetful.blocks("clean"))
    differing = indices[(data != joined(undisturbed.blocks("clean"))[1][:, indices]).any(axis=0)]
    (event,) = forgetful.events("restart")
    assert event["sample"] == differing[0] and differing[-1] < event["sample"] + event["samples"]


def test_a_learner_that_is_replaced_leaves_an_event_for_both_streams():
    with bench() as live:
        live.feed(500, size=250)
        live.learner.failures = 1
        live.feed(250, size=250)
    (event,) = live.events("restart")
    assert (event["part"], event["sample"]) == ("learner", 500) and "stream" not in event


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("fate", ["hangs", "dies"])
def test_the_thread_of_fast_is_replaced(monkeypatch, fate):
    process, gate, struck = Filter.process, threading.Event(), threading.Event()

    def faulty(stage, block):
        if threading.current_thread().name == "fast" and not struck.is_set():
            struck.set()
            if fate == "dies":
                raise SystemExit
            gate.wait()
        return process(stage, block)

    monkeypatch.setattr(Filter, "process", faulty)
    with bench("stages=filter") as live, supervisor.RuntimeSupervisor(live.runtime) as watch:
        live.driver.deliver(100)
        assert struck.wait(60)
        check_until(watch, live, lambda: live.runtime.fast.recent_failure)
        live.feed(100)
        gate.set()
        live.feed(100)
    for stream in ("fast", "clean"):
        np.testing.assert_array_equal(joined(live.blocks(stream))[0], np.arange(300))
    assert [event["part"] for event in live.events("restart")] == ["fast"]


def test_a_source_that_hangs_is_given_up():
    with bench("stages=filter") as live, supervisor.RuntimeSupervisor(live.runtime) as watch:
        for _ in range(12):
            watch.check()
        assert isinstance(live.runtime.acquisition.error, supervisor.SourceHung)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_the_death_of_any_other_thread_is_a_warning():
    with bench("stages=filter") as live, supervisor.RuntimeSupervisor(live.runtime) as watch:
        (thread := threading.Thread(target=lambda: 1 / 0, name="sensors")).start()
        thread.join()
        assert any("sensors has died of ZeroDivision" in text for text in watch.warnings())


def test_clean_is_flushed_to_the_last_sample_while_the_device_is_lost(paper_room):
    with (
        bench(calibration=paper_room) as live,
        supervisor.RuntimeSupervisor(live.runtime) as watch,
    ):
        live.feed(1010, size=101)
        live.driver.deliver(0, [Event(1010, "device", {"state": "lost", "detail": "unplugged"})])
        assert live.runtime.publisher.available("clean")["stop"] < 1010
        check_until(watch, live, lambda: live.runtime.publisher.available("clean")["stop"] == 1010)
