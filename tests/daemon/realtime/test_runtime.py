import threading
from dataclasses import replace

import numpy as np
import pytest

from opmd.core.block import with_events
from opmd.core.changes import Recalibration
from opmd.core.errors import ConfigError
from opmd.core.events import Event
from opmd.daemon.realtime import runtime
from opmd.daemon.realtime.calibrator import Calibrator
from opmd.daemon.realtime.jobs import CleaningJob
from opmd.dsp.stages.filter import Filter
from opmd.formats.store.models import model_from_bytes
from opmd.pipeline.runner import RecordedChanges, Runner
from support.commands import wait_for
from support.runtime import assert_same_stream, bench, joined

NEW_LINE = "simulate.lines=[17]"


def offline(live, stream, calibration, recorded=None):
    spec = live.runtime.spec
    return Runner(live.config, spec.layout, spec.rate, stream, calibration, recorded=recorded)


def test_live_equals_offline_through_gaps_faults_and_marks(paper_room):
    with bench("stages=filter") as probe:
        names = probe.runtime.spec.layout.names
    fault = f'simulate.faults=[{{channel="{names[1]}", kind="nan", start_s=3.01, stop_s=3.06}}]'
    with bench(NEW_LINE, fault, calibration=paper_room) as live:
        live.feed(4000)
        marked = live.ask("set_bad", channel=names[2])["sample"]
        live.feed(1000)
        live.driver.lose(333)
        live.feed(3000)
    holds = [Event.from_map(event) for event in live.events("channel")]
    assert live.events("model") and not any(event["late"] for event in live.events("model"))
    assert [(gap["sample"], gap["samples"]) for gap in live.events("gap")] == [(5000, 333)]
    assert np.isnan(joined(live.blocks("raw"))[1][1, 1505:1530]).all()
    for stream in ("fast", "clean"):
        indices, data = joined(live.blocks(stream))
        assert indices[-1] == 8332 and np.isfinite(data).all()
        assert data[2, marked - 1] and not data[2, marked:].any()
        again = offline(live, stream, paper_room).run(with_events(live.blocks("raw"), holds))
        assert_same_stream(live.blocks(stream), again)


def test_a_late_model_and_a_new_calibration_take_effect_at_one_sample_in_both_streams(paper_room):
    with bench(NEW_LINE) as live:
        live.learner.gate.clear()
        live.feed(3500, without=["learner"])
        assert live.ask("status")["behind"] == ["learner"]
        live.learner.gate.set()
        live.feed(500, size=250)
        calibrated = live.runtime.schedule.add(Recalibration(0, paper_room))
        live.feed(2000)
    events = live.events("model")
    late = [event for event in events if event["late"]]
    assert late and all(event["sample"] >= 3500 > event["due"] for event in late)
    assert [e["sample"] for e in events if e["origin"] == "calibration"] == [calibrated.sample]
    assert model_from_bytes(live.ask("model")["payload"]).sample == events[-1]["sample"]
    assert any(part["low_hz"] <= 60 <= part["high_hz"] for part in live.ask("status")["removing"])
    for stream in ("fast", "clean"):
        when = {(event["stage"], event["due"]): event["sample"] for event in late}
        again = offline(live, stream, None, RecordedChanges([calibrated], late=when))
        assert_same_stream(live.blocks(stream), again.run(live.blocks("raw")))


def test_raw_and_fast_go_on_whole_while_clean_falls_behind_and_is_overrun():
    with bench("stages=filter", "history.seconds=2") as live:
        live.feed(500)
        live.cleaner.gate.clear()
        live.feed(2000, without=["clean"])
        status = live.ask("status")
        assert status["behind"] == ["clean"] and status["streams"]["clean"]["behind_s"] == 4
        assert status["streams"]["raw"]["stop"] == status["streams"]["fast"]["stop"] == 2500
        live.cleaner.gate.set()
        wait_for(lambda: live.runtime.clean.position == 2500)
        live.feed(500)
    (gap,) = live.events("gap")
    assert (gap["stream"], gap["reason"]) == ("clean", "overrun")
    assert gap["sample"] + gap["samples"] == live.blocks("clean")[0].first == 2500
    status = live.ask("status")
    assert (status["lost"], status["streams"]["clean"]["lost"]) == (0, gap["samples"])
    assert any("skipped" in warning for warning in status["warnings"])


def test_a_failed_consumer_resumes_without_loss_and_one_that_fails_again_reports_a_gap():
    with bench("stages=filter") as live:
        name = live.runtime.spec.layout.names[0]
        live.ask("set_bad", channel=name)
        live.feed(500)
        live.cleaner.failures = 1
        live.feed(500)
        assert not live.events("gap")
        assert any("restarted" in warning for warning in live.ask("status")["warnings"])
        live.cleaner.failures = 1
        live.feed(500)
    (gap,) = live.events("gap")
    indices, data = joined(live.blocks("clean"))
    assert (gap["sample"], gap["reason"], len(indices) + gap["samples"]) == (1000, "failure", 1500)
    assert not data[0].any() and data[1, -1]


def test_a_fault_in_the_fast_chain_never_reaches_acquisition(monkeypatch):
    with bench("stages=filter") as live:
        live.feed(500)
        process = Filter.process

        def fail_once(stage, block):
            if stage.context.stream == "fast":
                monkeypatch.undo()
                raise ArithmeticError("a fault in a stage")
            return process(stage, block)

        monkeypatch.setattr(Filter, "process", fail_once)
        live.feed(500)
    assert live.runtime.acquisition.error is None
    assert any("fast consumer failed" in warning for warning in live.ask("status")["warnings"])
    for stream in ("raw", "fast", "clean"):
        np.testing.assert_array_equal(joined(live.blocks(stream))[0], np.arange(1000))


def test_a_slow_fast_chain_does_not_hold_up_raw(monkeypatch):
    gate, process = threading.Semaphore(0), Filter.process

    def slow(stage, block):
        if stage.context.stream == "fast":
            gate.acquire(timeout=0.05 if block.first < 100 else 60)
        return process(stage, block)

    monkeypatch.setattr(Filter, "process", slow)
    with bench("stages=filter") as live:
        live.feed(100)
        for _ in range(20):
            live.driver.deliver(50)
        wait_for(lambda: live.ask("status")["sample"] == 1100, timeout=30)
        assert live.ask("status")["behind"] == ["fast", "clean"]
        gate.release(20)
    assert live.blocks("fast")[-1].stop == 1100 and not live.events("gap")


def test_a_stream_that_hangs_at_the_end_gets_a_gap_and_starves_the_watchdog(monkeypatch):
    with bench("stages=filter") as live:
        live.feed(100)
        live.cleaner.gate.clear()
        live.feed(100, without=["clean"])
        live.driver.blocks.put(None)
        live.runtime.fast.finish()
        live.runtime.fast.thread.join()
        monkeypatch.setattr(runtime, "_STALL_S", 0)
        assert not live.runtime.alive
        live.runtime.drain(lambda: True)
        (gap,) = live.events("gap")
        assert (gap["stream"], gap["sample"], gap["samples"]) == ("clean", 100, 100)


def test_a_lost_device_gives_its_reason_to_the_gap_and_the_status():
    lost = Event(100, "device", {"state": "lost", "detail": "unplugged", "reason": "overrun"})
    with bench("stages=filter") as live:
        live.feed(100)
        live.driver.deliver(0, [lost])
        wait_for(lambda: "The device is lost: unplugged" in live.ask("status")["warnings"])
        assert live.runtime.alive
        live.driver.lose(400)
        live.driver.deliver(50, [replace(lost, sample=500, fields={"state": "connected"})])
    (gap,) = live.events("gap")
    assert (gap["sample"], gap["samples"], gap["reason"]) == (100, 400, "overrun")
    assert live.ask("status")["device"]["state"] == "connected"
    assert live.ask("fetch", stream="clean", first=200, samples=1000)["first"] == 500


def test_the_history_keeps_within_its_cap_in_bytes():
    with bench("stages=filter", f"history.max_bytes={2**20}") as live:
        streams = live.runtime.publisher.streams.values()
        assert 0.8 * 2**20 < sum(4 * s.channels * s.ring.capacity for s in streams) <= 2**20
    sets = ("stages=filter", "simulate.rig=triaxial:64", f"history.max_bytes={2**20}")
    with pytest.raises(ConfigError, match="Raise it to"), bench(*sets):
        pass


def test_every_stream_is_described_with_the_head_frame_and_its_delay():
    fiducials = ("head.nasion_m=0.1,0,0", "head.lpa_m=0,0.07,0", "head.rpa_m=0,-0.07,0")
    with bench("fsssc.window_s=0.4", *fiducials) as live:
        streams = live.ask("describe")["streams"]
    assert {name: s["delay"] for name, s in streams.items()} == {"raw": 0, "fast": 0, "clean": 0.4}
    for stream in streams.values():
        assert stream["fiducials"]["nasion"] == [0.1, 0, 0]
        np.testing.assert_allclose(stream["device_to_head"][1], [1, 0, 0, 0], atol=1e-12)


def test_a_chain_that_can_remove_nothing_says_so():
    with bench("fsssc.live=false") as live:
        assert any("NO INTERFERENCE" in warning for warning in live.ask("status")["warnings"])


def test_the_clean_process_is_called_once_a_hop_behind_a_short_delay(paper_room, monkeypatch):
    stops, process = [], CleaningJob.process

    def counted(job, raw, changes=()):
        if job.status().hop > 1:
            stops.append(raw.stop)
        return process(job, raw, changes)

    monkeypatch.setattr(CleaningJob, "process", counted)
    with bench("gradiometer.shifts=3", calibration=paper_room) as live:
        live.feed(1010, size=5)
        assert stops == list(range(3, 1010, 125))
        # So the stream is never later than it declares.
        assert live.runtime.publisher.available("clean")["stop"] == 1003 - 3 - 375


def test_a_calibration_that_meets_an_unforeseen_error_fails_and_can_be_repeated(monkeypatch):
    def broken(*_):
        raise ArithmeticError("a fault")

    monkeypatch.setattr(Calibrator, "_collect", broken)
    with bench("stages=filter") as live:
        for number in (1, 2):
            assert live.ask("calibrate", seconds=1)["id"] == number
            wait_for(lambda: live.ask("status")["calibrating"]["state"] == "failed")
            assert "a fault" in live.ask("status")["calibrating"]["error"]
