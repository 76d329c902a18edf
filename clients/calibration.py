"""Calibration of a running daemon, from the empty room that it is measuring."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..core.changes import Calibration
from ..core.errors import ConfigError, OpmdError, listing
from ..core.signals import signals_deferred
from ..core.wire import Message
from ..dsp.health.subject import subject_warning
from ..formats.store.calibration import calibration_from_bytes
from .control import POLL_S, Control, DaemonTimeout, Refused
from .text import duration

log = logging.getLogger(__name__)

_UNDO = "`opmd calibrate --undo` puts back the one before."


def calibrate_daemon(
    address: str | None = None,
    key: Path | None = None,
    seconds: float | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """Have the daemon fit a calibration to its next seconds, and return it once it is in force.

    `settings` may hold `stages` and the stages' sections, to fit with in place of the daemon's.
    If this call is interrupted, the daemon keeps the calibration that it had.
    """
    if seconds is not None and not seconds > 0:
        raise ConfigError(f"--seconds {seconds:g} is no length. Give a number above 0.")
    fields = {"seconds": seconds, "settings": settings}
    with Control(address, key) as control, ExitStack() as unless_done:
        control.request("status")  # Ctrl-C must work while no daemon answers.
        with signals_deferred():
            started = control.request("calibrate", **{k: v for k, v in fields.items() if v})
            unless_done.callback(_cancel, control, started)
        log.info("Measuring for %g s. Keep the room empty and its door shut.", started["seconds"])
        control.timeout = 30.0
        status = _await_end(control, started, progress)
        if error := status["calibrating"]["error"]:
            unless_done.pop_all()
            raise OpmdError(error)
        reply = control.request("calibration", sample=status["calibrating"]["sample"])
        calibration = calibration_from_bytes(reply["payload"])
        unless_done.pop_all()
    if signs := status["calibration"].get("signs"):
        log.warning("Warning: %s %s", subject_warning(signs), _UNDO)
    return calibration


def undo_calibration(control: Control) -> str:
    """Put the calibration before back in force, and return a sentence that says so."""
    reply = control.request("undo_calibration")
    if (created_ns := reply["created_ns"]) is None:
        return f"From sample {reply['sample']} the daemon has no calibration, as before."
    age = f", {duration(time.time() - created_ns / 1e9)} old," if created_ns else ""
    return f"The calibration before{age} is in force again from sample {reply['sample']}."


def _await_end(control: Control, started: Message, progress: Callable[[float], None]) -> Message:
    """Follow the calibration, and return the status in which it is done or has failed."""
    warned = False
    while True:
        status = control.request("status")
        state = status["calibrating"]
        if status["run"] != started["run"] or state["id"] != started["id"]:
            raise OpmdError("The daemon was restarted or calibrated anew. Calibrate again.")
        if not warned and (recorders := state.get("recorders")):
            warned = True
            log.warning(
                "Warning: %s is recording a run. If a subject is under the sensors, this "
                "calibration will remove brain signal: cancel it with Ctrl-C. Later, %s",
                listing(recorders),
                _UNDO,
            )
        if state["state"] in ("done", "failed"):
            return status
        progress(1 - state["remaining_s"] / state["seconds"])
        time.sleep(2 * POLL_S)


def _cancel(control: Control, started: Message) -> None:
    control.timeout = 5.0
    with signals_deferred():
        try:
            # A later daemon counts its calibrations from 1 again.
            status = control.request("status")
            if status["run"] == started["run"] and status["calibrating"]["id"] == started["id"]:
                control.request("cancel_calibration", id=started["id"])
                log.warning("The calibration is cancelled. The daemon keeps the one that it had.")
        except (DaemonTimeout, Refused) as error:
            if isinstance(error, Refused) or error.listening:
                log.warning("Warning: the daemon may go on calibrating. %s %s", error, _UNDO)
