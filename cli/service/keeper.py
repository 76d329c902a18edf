"""Keeping a command running, with its output in a log: what systemd does on Linux."""

import os
import subprocess
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ...core.errors import ConfigError
from ..child import ChildProcess
from .watchdog import ServiceWatchdog

KILL_AFTER_S = 120.0
"""The time for a stop. A recorder waits for the tail of the slowest stream."""
_KEPT_LOGS = 90
_BURST_S = 60.0
_POLL_S = 0.1


@dataclass(frozen=True)
class RestartPolicy:
    """When a command is started again."""

    pause_s: float
    max_failures: int | None = None
    """So many failures within a minute end the restarts."""
    watchdog_s: float = 30.0
    """A command that shows no sign of life for so long is killed, as a failure."""


class DailyLog:
    """A log with a file for each day. None is renamed, which Windows refuses while one is read."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._lock = threading.Lock()

    def write(self, line: str) -> None:
        """A line that cannot be written is dropped: a full disk must not hold up acquisition."""
        now = datetime.now().astimezone()
        path = self._folder / f"{self._name}_{now:%Y-%m-%d}.log"
        with self._lock, suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            new = not path.exists()
            with path.open("a", encoding="utf-8") as file:
                file.write(f"{now.isoformat(' ', 'milliseconds')} {line}\n")
            if new:
                for old in sorted(self._folder.glob(f"{self._name}_????-??-??.log"))[:-_KEPT_LOGS]:
                    old.unlink()

    def follow(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            self.write(line.decode(errors="replace").rstrip())


def keep_running(
    command: Sequence[str], policy: RestartPolicy, log: DailyLog, stop: threading.Event
) -> int:
    """Run the command again after each failure, until `stop` is set. Return the last status."""
    failures: deque[float] = deque(maxlen=policy.max_failures or 1)
    while True:
        log.write(f"Starting {subprocess.list2cmdline(command)}")
        with closing(ServiceWatchdog(policy.watchdog_s, KILL_AFTER_S)) as watchdog:
            status = _run(command, watchdog, log, stop)
        if stop.is_set() or status == 0:
            log.write(f"Ended with status {status}.")
            return status
        if status == ConfigError.exit_status:
            log.write("No restart can cure that. Correct it, and start the service again.")
            return status
        failures.append(time.monotonic())
        if len(failures) == policy.max_failures and failures[-1] - failures[0] < _BURST_S:
            log.write(f"Failed {len(failures)} times in a minute. Cure it, and start the service.")
            return status
        log.write(f"Failed with status {status}. Starting again in {policy.pause_s:g} s.")
        if stop.wait(policy.pause_s):
            return 0


def _run(
    command: Sequence[str], watchdog: ServiceWatchdog, log: DailyLog, stop: threading.Event
) -> int:
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    try:
        process = ChildProcess(command, os.environ | watchdog.environment, **streams)
    except OSError as error:
        log.write(f"It cannot start: {error}")
        return 1
    copier = threading.Thread(target=log.follow, args=(process.stdout,), daemon=True)
    copier.start()
    try:
        while process.poll() is None and not stop.is_set() and not watchdog.expired:
            watchdog.wait(_POLL_S)
        if watchdog.expired:
            # No gentle stop, after which the daemon would not take up its calibration again.
            process.kill()
            log.write("It hangs: it has stopped feeding the watchdog. Killed it.")
    finally:
        process.close(kill_after_s=KILL_AFTER_S)
    # The pipe ends with the last of its workers, which may outlive a crash for a moment.
    copier.join(5)
    return process.returncode
