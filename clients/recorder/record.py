"""The recorder's main loop, which outlasts restarts of the daemon."""

import errno
import logging
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace

from ...core.errors import OpmdError
from ...core.wire import Message
from ...formats.store.run_paths import RunPaths
from ...formats.store.sharing import require_writable
from ..control import Control
from ..waiting import await_run, first_status
from .folder import remove_leftovers
from .monitors import Periodic, Watchdog
from .plan import RecordingPlan, choose_start
from .run_writer import Recorded
from .session import SILENCE_S, RecordingSession

log = logging.getLogger(__name__)

_STARTING_S = 30.0
"""With `from_start`, how long a daemon that was started with the recorder may take to answer."""
_RESTART_S = 15.0
_FULL = (
    "The disk is full, or the file is at its size limit. What was recorded is valid. Free space "
    "and run this again at once: it fetches what it missed from the daemon's history."
)


def record(
    plan: RecordingPlan,
    control: Control,
    stop: threading.Event,
    progress: Callable[[float], None] = lambda _: None,
) -> Iterator[Recorded]:
    """Record until `stop` is set or the plan's seconds are in. Yield each run as it is closed."""
    try:
        plan.folder.mkdir(parents=True, exist_ok=True)
        require_writable(plan.folder)
        remove_leftovers(plan.folder)
        watchdog, damage = Watchdog(), None
        watchdog.notifier.ready(f"Recording {control.address} into {plan.folder}.")
        with Periodic("watchdog", watchdog.feed):
            for recorded in _record_runs(plan, control, stop, progress, watchdog):
                damage = damage or recorded.damage
                yield recorded
        if damage:
            raise OpmdError(f"{damage} Keep other programs away from a run while it is recorded.")
    except OpmdError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = _FULL if full else "Check the folder and its disk, or choose another."
        raise OpmdError(f"Cannot write in {plan.folder}: {error.strerror}. {remedy}") from error


def _record_runs(
    plan: RecordingPlan,
    control: Control,
    stop: threading.Event,
    progress: Callable[[float], None],
    watchdog: Watchdog,
) -> Iterator[Recorded]:
    status, plan = _status_and_plan(plan, control, stop)
    own: RunPaths | None = None
    while status is not None:
        with watchdog.step("Reading the folder"):
            start = choose_start(plan, status, own)
        session = RecordingSession(plan, control, status["run"], start, stop, watchdog)
        seconds = plan.seconds
        if recorded := session.record(progress):
            yield recorded
            own = RunPaths.of(recorded.paths[0])
            if seconds is not None:
                seconds -= max(0, recorded.samples - start.missed) / recorded.rate
        elif session.ending == "ended" and status["reason"] is None and not stop.is_set():
            # The replay had given its last sample, but had yet to say so.
            status = control.request("status")
            continue
        else:
            log.warning("No samples came, so nothing was recorded.")
        complete = seconds is not None and seconds * status["rate"] <= 0.5
        if complete or stop.is_set() or session.ending == "done":
            return
        if session.ending == "silent" and not plan.follow:
            raise OpmdError(
                f"The daemon at {control.address} was silent for {SILENCE_S:g} s, so the recording "
                "is closed. Start it again; with --follow the recorder waits for that."
            )
        short = "" if seconds is None else f", {seconds:.1f} s short of what was asked"
        log.warning("The daemon's run has ended%s.", short)
        if session.ending == "ended" and not plan.follow:
            return
        wait_s = SILENCE_S if session.ending == "failed" else _RESTART_S
        log.info("Waiting %sfor a new run.", "" if plan.follow else f"{wait_s:g} s ")
        last_id = status["run"]
        ended_id = None if session.ending == "silent" else last_id
        status = await_run(control, ended_id, math.inf if plan.follow else wait_s, stop)
        if status is None and session.ending == "failed" and not stop.is_set():
            raise OpmdError(
                "The daemon failed, so the recording is closed. What was recorded is valid. See "
                "the daemon's log, and start both again."
            )
        if status and status["run"] != last_id:
            plan, own = replace(plan, resume=False, from_start=True), None
        elif own:
            plan = replace(plan, resume=True, from_start=True)
        plan = replace(plan, seconds=seconds)


def _status_and_plan(
    plan: RecordingPlan, control: Control, stop: threading.Event
) -> tuple[Message | None, RecordingPlan]:
    """A daemon that started while we waited for it is recorded from its start."""
    if not plan.follow and not plan.from_start:
        return first_status(control, stop), plan
    if status := await_run(control, None, 1.0, stop):
        return status, plan
    log.info("Waiting for a daemon at %s.", control.address)
    status = await_run(control, None, math.inf if plan.follow else _STARTING_S, stop)
    if status is None:
        return None if stop.is_set() else control.request("status"), plan
    return status, replace(plan, from_start=plan.from_start or status["uptime_s"] < _STARTING_S)
