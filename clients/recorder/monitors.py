"""A recorder's work that may block, each kind on a thread of its own."""

import logging
import os
import shutil
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from ...core.errors import OpmdError
from ..control import Control
from ..text import duration
from .plan import RecordingPlan
from .run_writer import RunWriter

log = logging.getLogger(__name__)

_EVERY_S = 0.4
_WARN_AT_S = (3600, 1800, 600, 300, 120, 60)


class Background:
    """Syncs the files, watches the disk, and tells the daemon that we record."""

    def __init__(
        self, plan: RecordingPlan, files: RunWriter, control: Control, stop: threading.Event
    ) -> None:
        self.failure: OSError | None = None
        self._plan, self._files, self._stop = plan, files, stop
        self._warnings_due = list(_WARN_AT_S)
        self._closing = threading.Event()
        self._heart = Control(control.address, control.key, timeout=1.0)
        log.info(
            "Recording %s into %s. The disk has room for %s.",
            " and ".join(plan.streams),
            files.run.folder / f"{files.run.name}_*",
            duration(self._free_bytes() / self._files.bytes_per_s),
        )
        self._repeaters = ThreadPoolExecutor(2)
        self._repeaters.submit(self._repeat, self._tend_disk)
        self._repeaters.submit(self._repeat, self._beat)

    def close(self, done: bool = True) -> None:
        """Unless the recording is `done`, the daemon will miss it and raise the alarm."""
        self._closing.set()
        self._repeaters.shutdown()
        if done:
            self._beat(done=True)
        self._heart.close()

    def _repeat(self, task: Callable[[], None]) -> None:
        while not self._closing.is_set():
            try:
                task()
            except OSError as error:
                self.failure = error
            self._closing.wait(_EVERY_S)

    def _free_bytes(self) -> int:
        return shutil.disk_usage(self._files.run.folder).free

    def _recorded_s(self) -> float:
        return (self._files.stop - self._files.first) / self._files.rate

    def _tend_disk(self) -> None:
        self._files.sync()
        free_s = self._free_bytes() / self._files.bytes_per_s
        enough = self._plan.seconds and free_s > 2 * (self._plan.seconds - self._recorded_s())
        if not enough and any(free_s < level for level in self._warnings_due):
            self._warnings_due = [level for level in self._warnings_due if level <= free_s]
            log.warning("The disk has room for only %.1f minutes of recording.", free_s / 60)

    def _beat(self, done: bool = False) -> None:
        """A courtesy: recording goes on whether or not the daemon takes it."""
        with suppress(OpmdError, OSError):
            free = self._free_bytes()
            reply = self._heart.request(
                "recording",
                name=self._plan.name or f"{socket.gethostname()[:40]}:{os.getpid()}",
                seconds=self._recorded_s(),
                free_bytes=free,
                free_s=free / self._files.bytes_per_s,
                streams=self._plan.streams,
                done=done,
            )
            if reply.get("stop") and not done and not self._stop.is_set():
                log.info("An operator has asked this recorder to stop.")
                self._stop.set()
