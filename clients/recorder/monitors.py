"""A recorder's periodic work, which may block: the disk monitor, heartbeat and watchdog."""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Generator
from contextlib import contextmanager, suppress
from typing import Self

from ...core.errors import OpmdError
from ...core.systemd import Notifier
from ...core.wire import MAX_MARKER_CHARACTERS
from ..control import Control
from ..text import duration
from .plan import RecordingPlan
from .run_writer import RunWriter

log = logging.getLogger(__name__)

DISK_LIMIT_S = 30.0
"""With the unit's WatchdogSec, half of the default history."""
_PERIOD_S = 0.4
_FAREWELL_S = 3.0
_WARN_AT_S = (3600, 1800, 600, 300, 120, 60)


class Periodic:
    """A thread that repeats a task for the length of a `with` block.

    No exception ends the thread. The first one is raised in the owner's thread: by `check`, or
    else at the end of the block.
    """

    def __init__(self, name: str, task: Callable[[], None]) -> None:
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._repeat, args=(name, task), name=name)

    def check(self) -> None:
        """Raise the task's failure, if it had one."""
        if self._failure:
            raise self._failure

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        if not raised:
            self.check()

    def _repeat(self, name: str, task: Callable[[], None]) -> None:
        while not self._closing.is_set():
            try:
                task()
            except OSError as error:  # `record` puts it into words.
                self._failure = self._failure or error
            except Exception as error:
                if not self._failure:
                    log.exception("An internal error. Please report it.")
                    remedy = "What was recorded is valid. Run this again at once."
                    self._failure = OpmdError(f"The {name} failed: {error!r}. {remedy}")
            self._closing.wait(_PERIOD_S)


class Watchdog:
    """The deadlines of the recorder's threads. systemd's watchdog is fed while none has passed."""

    def __init__(self) -> None:
        self.notifier = Notifier()
        self._steps: dict[int, tuple[str, float, float]] = {}
        """By thread: what it does, the seconds that it may take, and when it began."""

    @contextmanager
    def step(self, what: str, limit_s: float = DISK_LIMIT_S) -> Generator[None]:
        """Watch the calling thread. A step within another counts as progress of that one."""
        thread = threading.get_ident()
        outer, self._steps[thread] = self._steps.get(thread), (what, limit_s, time.monotonic())
        try:
            yield
        finally:
            if outer:
                self._steps[thread] = (*outer[:2], time.monotonic())
            else:
                del self._steps[thread]

    def progress(self) -> None:
        thread = threading.get_ident()
        self._steps[thread] = (*self._steps[thread][:2], time.monotonic())

    def problem(self) -> str | None:
        """A sentence, if a step has used a quarter of its time."""
        what = self._overdue(0.25)
        return what and f"{what} hangs. The samples wait in the daemon's history."

    def feed(self) -> None:
        if not self._overdue(1.0):
            self.notifier.alive()

    def _overdue(self, share: float) -> str | None:
        now, steps = time.monotonic(), self._steps.copy().values()
        return next((what for what, limit_s, began in steps if now - began > share * limit_s), None)


class DiskMonitor:
    """The sync of a run's files, with warnings as the disk fills."""

    def __init__(
        self, plan: RecordingPlan, files: Callable[[], RunWriter], watchdog: Watchdog
    ) -> None:
        self._seconds, self._files, self._watchdog = plan.seconds, files, watchdog
        self._warnings_due = list(_WARN_AT_S)
        run, streams = files().run, " and ".join(plan.streams)
        space = duration(files().free_bytes() / files().bytes_per_s)
        pattern = run.folder / f"{run.name}_*"
        log.info("Recording %s into %s. The disk has space for %s.", streams, pattern, space)

    def sync(self) -> None:
        files = self._files()
        with self._watchdog.step("Writing to the disk"):
            files.sync()
            free_s = files.free_bytes() / files.bytes_per_s
        enough = self._seconds and free_s > 2 * (self._seconds - files.seconds)
        if not enough and any(free_s < level for level in self._warnings_due):
            self._warnings_due = [level for level in self._warnings_due if level <= free_s]
            log.warning("The disk has space for only %.1f minutes of recording.", free_s / 60)


class HeartbeatSender:
    """The recorder's report to the daemon, whose reply may carry an operator's request to stop."""

    def __init__(
        self,
        plan: RecordingPlan,
        files: Callable[[], RunWriter],
        problem: Callable[[], str | None],
        control: Control,
        stop: threading.Event,
    ) -> None:
        self._plan, self._files, self._problem, self._stop = plan, files, problem, stop
        self._control = Control(control.address, control.key, timeout=1.0)

    def send(self, done: bool = False) -> None:
        """Report once. Recording goes on whether or not the daemon answers."""
        with suppress(OpmdError, OSError):
            files, problem = self._files(), self._problem()
            free = files.free_bytes()
            reply = self._control.request(
                "recording",
                name=self._plan.name or f"{socket.gethostname()[:40]}:{os.getpid()}",
                seconds=files.seconds,
                free_bytes=free,
                free_s=free / files.bytes_per_s,
                streams=self._plan.streams,
                done=done,
                # An older daemon refuses this field, and then raises its own alarm.
                **({"problem": problem[:MAX_MARKER_CHARACTERS]} if problem else {}),
            )
            if reply.get("stop") and not done and not self._stop.is_set():
                log.info("An operator has asked this recorder to stop.")
                self._stop.set()

    def close(self, done: bool) -> None:
        """Unless the recording is `done`, the daemon will miss it and raise the alarm."""
        if done:
            self._control.timeout = _FAREWELL_S
            self.send(done=True)
        self._control.close()
