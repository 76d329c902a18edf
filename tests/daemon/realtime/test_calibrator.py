"""Calibrations that are cancelled, undone, or made on a subject."""

import pytest

from opmd.daemon.realtime import calibrator
from support.commands import wait_for
from support.runtime import GatedWorker, bench


@pytest.fixture
def live(paper_room, monkeypatch):
    monkeypatch.setattr(calibrator, "Worker", lambda *_: GatedWorker())
    with bench("stages=gradiometer", calibration=paper_room) as running:
        yield running


def made(live):
    live.feed(250, size=250)
    return live.ask("status")["calibration"]["created_ns"]


def calibrate(live, seconds):
    number = live.ask("calibrate", seconds=seconds)["id"]
    wait_for(lambda: live.feed(250, size=250) or not live.runtime.calibrator.under_way)
    assert live.ask("status")["calibrating"]["state"] == "done"
    return number


def test_a_cancelled_calibration_never_comes_into_force(live):
    live.ask("calibrate", seconds=1)
    assert live.ask("cancel_calibration")["ok"]
    live.feed(1000, size=250)
    assert made(live) == 1 and live.ask("status")["calibrating"]["cancelled"]
    assert not live.events("model") and not live.ask("undo_calibration")["ok"]


def test_a_cancel_that_comes_too_late_puts_back_the_calibration_before(live):
    number = calibrate(live, 1)
    assert made(live) != 1 and not live.ask("cancel_calibration")["ok"]
    assert live.ask("cancel_calibration", id=number)["ok"] and made(live) == 1


def test_a_subject_and_a_recorder_are_warnings_until_the_calibration_is_undone(live):
    live.ask("recording", name="desk")
    calibrate(live, 5)
    warnings = " ".join(live.ask("status")["warnings"])
    assert "looks like a subject" in warnings and "desk recorded a run" in warnings
    doubtful = made(live)
    assert live.ask("undo_calibration")["created_ns"] == made(live) == 1
    assert "subject" not in " ".join(live.ask("status")["warnings"])
    assert live.ask("undo_calibration")["created_ns"] == made(live) == doubtful
