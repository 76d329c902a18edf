"""The failures that users of NI-DAQmx report, as far as a stand-in can show them."""

import threading
import time

import numpy as np
import pytest

from opmd.core.errors import ConfigError, OpmdError
from support.commands import wait_for
from support.ni_driver import acquiring, ramp, seconds_of
from support.ni_server import NiError, NiServer


@pytest.fixture
def server():
    with NiServer(ramp) as server:
        yield server


def lose(run):
    count = len(run.events("device", state="lost"))
    run.until(lambda: len(run.events("device", state="lost")) > count)
    return run.events("device", state="lost")[-1]


def check_recovery(run, server):
    """Samples flow again after one gap, and the index has kept pace with the device's time."""
    run.acquire(20)
    (jump,) = np.flatnonzero(np.diff(run.index) != 1)
    (back,) = run.events("device", state="connected")
    assert back.sample == run.index[jump + 1]
    lag_s = seconds_of(run.data[0]) - run.index / 1000
    assert np.ptp(lag_s[: jump + 1]) < 1e-6 and np.ptp(lag_s[jump + 1 :]) < 1e-6
    # The start of a task is known no better than the round trip of the call that made it.
    starts = [n for n, call in enumerate(server.calls) if call[1] == "StartTask"]
    doubt_s = max(server.calls[n + 1][0] - server.calls[n][0] for n in (starts[0], starts[-1]))
    assert abs(lag_s[-1] - lag_s[0]) < doubt_s + 0.003
    assert len(server.tasks) == 1


def test_reads_are_never_tiny_and_never_gated_on_the_backlog(server):
    with acquiring(server, block_s=0.0003) as run:
        run.acquire(50)
    after_start = [name for _, name, _ in server.calls]
    after_start = after_start[after_start.index("StartTask") + 1 :]
    assert set(after_start[:-2]) == {"ReadAnalogF64"}
    assert min(request.num_samps_per_chan for _, request in server.called("ReadAnalogF64")) >= 25


def test_a_reader_that_falls_behind_the_buffer_gets_a_gap(server):
    with acquiring(server) as run:
        run.acquire(20)
        server.task.buffer = 100
        last = time.perf_counter()
        wait_for(lambda: time.perf_counter() - last > 0.1)
        assert lose(run).fields["reason"] == "overrun"
        check_recovery(run, server)


@pytest.mark.parametrize(
    ("code", "reason"),
    [(-200361, "overrun"), (-50405, "device"), (-88705, "device"), (-299999, "device")],
    ids=["FIFO overflow", "USB transfer aborted", "unplugged", "unknown code"],
)
def test_a_failed_read_gives_an_event_a_gap_and_a_new_task(server, code, reason):
    with acquiring(server) as run:
        run.acquire(20)
        server.errors["ReadAnalogF64"] = code
        event = lose(run)
        assert event.fields["reason"] == reason and str(code) in event.fields["detail"]
        assert event.sample == run.index[-1] + 1
        server.errors.clear()
        check_recovery(run, server)


def test_an_absent_device_is_tried_with_growing_pauses_and_logged_once(server, caplog):
    with acquiring(server) as run:
        run.acquire(20)
        server.errors["*"] = -200220
        run.until(lambda: len(server.called("ClearTask")) == 3)
        server.errors.clear()
        check_recovery(run, server)
    cleared, created = server.called("ClearTask"), server.called("CreateTask")[::2]
    pauses = [new[0] - old[0] for old, new in zip(cleared, created[1:], strict=False)]
    assert (np.array(pauses) >= [0.25, 0.5, 1]).all()
    assert caplog.text.count("-200220") == 1


def test_properties_that_fail_after_replugging_do_not_stop_the_recovery(server):
    with acquiring(server) as run:
        run.acquire(20)
        server.errors = {"*": -201003, "GetChanAttributeDouble": -200197}
        lose(run)
        del server.errors["*"]
        check_recovery(run, server)


def test_a_device_that_stays_lost_can_end_the_process_for_a_restart(server):
    with acquiring(server, give_up_s=0.1) as run:
        run.acquire(20)
        server.errors["*"] = -50405
        with pytest.raises(OpmdError, match="Giving up") as caught:
            run.acquire(1)
    assert caught.value.exit_status == 1


def test_timed_out_reads_keep_their_packed_partial_blocks(server):
    server.most_per_read = 7
    with acquiring(server) as run:
        data = run.acquire(40)
    np.testing.assert_allclose(np.diff(seconds_of(data[0])), 1e-3, atol=1e-7)
    np.testing.assert_allclose(data[1] - data[0], 0.1 / 2.7e9, rtol=1e-6)
    assert not run.events("device")


def test_data_that_stops_without_an_error_counts_as_a_lost_device(server):
    with acquiring(server, timeout_s=1.5) as run:
        run.acquire(20)
        server.stalled = True
        assert lose(run).fields["reason"] == "stall"
        server.stalled = False
        check_recovery(run, server)


def test_a_rate_coerced_tenfold_still_gives_the_rate_asked_for(server, caplog):
    server.slowest_rate = 50_000
    with acquiring(server) as run:
        seconds = seconds_of(run.acquire(40)[0])
    assert (run.source.rate, run.source.details["oversample"]) == (1000, 50)
    np.testing.assert_allclose(np.diff(seconds), 1e-3, atol=1e-7)
    assert "replaced 5000 Hz" in caplog.text


def test_a_device_that_returns_at_another_rate_ends_the_run(server):
    with acquiring(server) as run:
        run.acquire(20)
        server.errors["*"], server.slowest_rate = -88705, 5100
        lose(run)
        server.errors.clear()
        with pytest.raises(OpmdError, match="came back at"):
            run.acquire(1)


def test_closing_needs_no_callback_thread_and_may_be_repeated(server):
    with acquiring(server) as run:
        run.acquire(20)
        assert not [thread for thread in threading.enumerate() if "nidaqmx" in thread.name]
        run.driver.close()
    assert len(server.called("ClearTask")) == 1


def test_a_hung_server_cannot_hang_a_read_and_the_task_left_on_it_is_cleared(server):
    with acquiring(server, timeout_s=1.5) as run:
        run.acquire(20)
        server.responsive.clear()
        assert lose(run).fields["reason"] == "server"
        server.responsive.set()
        check_recovery(run, server)
        assert len(server.task.inputs) == 2


def test_a_restarted_server_is_found_again():
    server = NiServer(ramp).__enter__()
    with acquiring(server) as run:
        run.acquire(20)
        server.__exit__()
        assert lose(run).fields["reason"] == "server"
        server.tasks.clear()
        with server:
            check_recovery(run, server)


def test_a_second_daemon_does_not_take_the_task_of_a_live_one(server):
    with acquiring(server) as run:
        run.acquire(20)
        # The position moves whenever it is looked at, as it does under a live reader.
        positions = iter(range(100))
        server.GetReadAttributeUInt64 = lambda *_: {"value": next(positions)}
        with pytest.raises(OpmdError, match="Another daemon"), acquiring(server):
            pass
        run.acquire(20)
    assert not run.events("device")


@pytest.mark.parametrize(
    ("method", "code", "status", "remedy"),
    [
        ("CreateAIVoltageChan", -200220, 1, "opmd devices"),
        ("CreateAIVoltageChan", -200170, 2, "Check the inputs"),
        ("TaskControl", -200081, 2, "Lower ni.rate"),
        ("TaskControl", -50103, 1, "Close the other program"),
        ("TaskControl", -201003, 1, "USB cable"),
    ],
)
def test_a_failure_at_the_start_names_its_remedy(server, method, code, status, remedy):
    server.errors[method] = code
    with pytest.raises(OpmdError, match=remedy) as caught, acquiring(server):
        pass
    assert caught.value.exit_status == status
    assert "\n" not in str(caught.value)
    assert not server.tasks


def test_a_configuration_error_that_persists_on_reconnection_stops_the_driver(server):
    with acquiring(server) as run:
        run.acquire(20)
        server.errors["*"] = -200170
        with pytest.raises(ConfigError, match="-200170"):
            run.acquire(1)


@pytest.mark.parametrize(
    ("present", "status", "words"),
    [((), 1, "Connect the chassis"), (("Renamed",), 2, "no module cDAQ1Mod1, but it has Renamed")],
    ids=["chassis off", "wrong name"],
)
def test_a_missing_module_is_a_wrong_name_only_if_another_is_there(present, status, words):
    with NiServer(modules=present) as server:
        with pytest.raises(OpmdError, match=words) as caught, acquiring(server):
            pass
        assert caught.value.exit_status == status and not server.tasks


def test_a_chassis_that_is_still_starting_up_is_waited_for(server):
    create, refusals = server.CreateAIVoltageChan, [NiError(-200170)]

    def slow_to_start(request, task):
        if refusals:
            raise refusals.pop()
        create(request, task)

    server.CreateAIVoltageChan = slow_to_start
    with acquiring(server) as run:
        assert run.acquire(10).shape[0] == 2 and not refusals
