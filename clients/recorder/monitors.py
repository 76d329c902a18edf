"""A recorder's periodic work, which may block: the disk monitor and the heartbeat."""

import logging
import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from ...core.errors import OpmdError
from ..control import Control
from ..text import duration
from .plan import RecordingPlan
from .run_writer import RunWriter

log = logging.getLogger(__name__)

_PERIOD_S = 0.4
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


class DiskMonitor:
    """The sync of a run's files, with warnings as the disk fills."""

    def __init__(self, plan: RecordingPlan, files: RunWriter) -> None:
        self._seconds, self._files = plan.seconds, files
        self._warnings_due = list(_WARN_AT_S)
        streams, pattern = " and ".join(plan.streams), files.run.folder / f"{files.run.name}_*"
        space = duration(files.free_bytes() / files.bytes_per_s)
        log.info("Recording %s into %s. The disk has space for %s.", streams, pattern, space)

    def sync(self) -> None:
        self._files.sync()
        free_s = self._files.free_bytes() / self._files.bytes_per_s
        enough = self._seconds and free_s > 2 * (self._seconds - self._files.seconds)
        if not enough and any(free_s < level for level in self._warnings_due):
            self._warnings_due = [level for level in self._warnings_due if level <= free_s]
            log.warning("The disk has space for only %.1f minutes of recording.", free_s / 60)


class HeartbeatSender:
    """The recorder's report to the daemon, whose reply may carry an operator's request to stop."""

    def __init__(
        self, plan: RecordingPlan, files: RunWriter, control: Control, stop: threading.Event
    ) -> None:
        self._plan, self._files, self._stop = plan, files, stop
        self._control = Control(control.address, control.key, timeout=1.0)

    def send(self, done: bool = False) -> None:
        """Report once. Recording goes on whether or not the daemon answers."""
        with suppress(OpmdError, OSError):
            free = self._files.free_bytes()
            reply = self._control.request(
                "recording",
                name=self._plan.name or f"{socket.gethostname()[:40]}:{os.getpid()}",
                seconds=self._files.seconds,
                free_bytes=free,
                free_s=free / self._files.bytes_per_s,
                streams=self._plan.streams,
                done=done,
            )
            if reply.get("stop") and not done and not self._stop.is_set():
                log.info("An operator has asked this recorder to stop.")
                self._stop.set()

    def close(self, done: bool) -> None:
        """Unless the recording is `done`, the daemon will miss it and raise the alarm."""
        if done:
            self.send(done=True)
        self._control.close()
