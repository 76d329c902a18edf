"""Waits for a daemon that is starting, or starting again."""

import threading
import time
from contextlib import suppress

from ..core.wire import Message
from .control import Control, DaemonTimeout

_OPENING_S = 10.0


def first_status(control: Control, stop: threading.Event) -> Message | None:
    """The daemon's status, or None if `stop` is set first.

    A daemon opens its port some seconds before it answers, so an open port is waited for.
    """
    try:
        return control.request("status")
    except DaemonTimeout as silence:
        status = await_run(control, None, _OPENING_S, stop) if silence.listening else None
        if status is None and not stop.is_set():
            raise
        return status


def await_run(
    control: Control, ended_id: str | None, seconds: float, stop: threading.Event
) -> Message | None:
    """The status of a daemon whose `run_id` is not `ended_id`, if one answers in time."""
    deadline = time.monotonic() + seconds
    with Control(control.address, control.key, timeout=1.0) as asker:
        while not stop.is_set() and time.monotonic() < deadline:
            with suppress(DaemonTimeout):
                if (status := asker.request("status"))["run"] != ended_id:
                    return status
                stop.wait(0.2)
    return None
