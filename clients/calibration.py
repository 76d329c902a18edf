"""Calibration of a running daemon, from the empty room that it is measuring."""

import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..core.changes import Calibration
from ..core.errors import ConfigError, OpmdError
from ..formats.store.calibration import calibration_from_bytes
from .control import POLL_S, Control

log = logging.getLogger(__name__)


def calibrate_daemon(
    address: str | None = None,
    key: Path | None = None,
    seconds: float | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """Have the daemon fit a calibration to its next seconds, and return it once it is in force.

    `settings` may hold `stages` and the stages' sections, to fit with in place of the daemon's.
    """
    if seconds is not None and not seconds > 0:
        raise ConfigError(f"--seconds {seconds:g} is no length. Give a number above 0.")
    fields = {"seconds": seconds, "settings": settings}
    with Control(address, key) as control:
        started = control.request("calibrate", **{k: v for k, v in fields.items() if v})
        log.info("Measuring for %g s. Keep the room empty and its door shut.", started["seconds"])
        control.timeout = 30.0
        while True:
            status = control.request("status")
            state = status["calibrating"]
            if status["run"] != started["run"] or state["id"] != started["id"]:
                raise OpmdError("The daemon was restarted or calibrated anew. Calibrate again.")
            if state["state"] == "failed":
                raise OpmdError(state["error"])
            if state["state"] == "done":
                reply = control.request("calibration", sample=state["sample"])
                return calibration_from_bytes(reply["payload"])
            progress(1 - state["remaining_s"] / state["seconds"])
            time.sleep(2 * POLL_S)
