"""The viewer's Record button."""

import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from ...core.errors import ConfigError, OpmdError
from ...core.wire import Message
from ..control import Control

# Ctrl-C in the viewer's terminal, and closing it, must not reach the recorder.
if sys.platform == "win32":
    _DETACHED = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
else:
    _DETACHED = 0


class RecorderLauncher:
    """A launcher of `opmd record`, as a process that outlives the tab and the viewer.

    Once a recorder runs, it reports to the daemon and is stopped through it, like any other.
    """

    def __init__(self, control: Control, folder: Path) -> None:
        self._control = control
        self._folder = folder.expanduser().resolve()
        if not self._nearest_existing().is_dir():
            raise ConfigError(f"{self._nearest_existing()} is a file. Give a folder to record in.")
        self._starting: str | None = None
        self._problem: str | None = None
        self.ended: str | None = None
        """The last recorder that has exited. The daemon lists a killed one for a while longer."""
        self._lock = threading.Lock()

    def start(self, labels: Mapping[str, str], running: Collection[str]) -> None:
        """`labels` are options for the sidecars; `running` the recorders that the daemon hears."""
        with self._lock:
            if self._starting or running:
                raise OpmdError("A recording is already running. Stop it first.")
            name = f"viewer-{secrets.token_hex(2)}"
            options = {"output": self._folder, "address": self._control.address, "name": name}
            options |= {"key": self._control.key, **labels}
            arguments = [f"--{option}={value}" for option, value in options.items() if value]
            # Not a pipe, which would break when the viewer ends. `_await_end` closes it.
            log = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-X", "utf8", "-m", "opmd.cli", "record", *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=log,
                    start_new_session=True,
                    creationflags=_DETACHED,
                )
            except (OSError, ValueError) as error:
                log.close()
                raise OpmdError(f"The recorder cannot start: {error}. Check the labels.") from error
            self._starting, self._problem = name, None
        threading.Thread(target=self._await_end, args=(process, name, log), daemon=True).start()

    def state(self, running: Collection[str]) -> Message:
        with self._lock:
            if self._starting in running:
                self._starting = None
        try:
            free = shutil.disk_usage(self._nearest_existing()).free
        except OSError:
            free = None
        return {
            "folder": str(self._folder),
            "free_bytes": free,
            "starting": self._starting is not None,
            "problem": self._problem,
        }

    def _await_end(self, process: subprocess.Popen, name: str, log: IO[bytes]) -> None:
        status, said, error = process.wait(), "", ""
        with suppress(OSError), log:  # A lost log must not hide that the recorder has ended.
            log.seek(0)
            _, said, error = log.read().decode(errors="replace").rpartition("Error: ")
        with self._lock:
            self.ended = name
            if self._starting == name:
                self._starting = None
            if status:
                cause = error.strip() if said else f"It ended with status {status}. Start it again."
                self._problem = f"The recorder has stopped. {cause}"

    def _nearest_existing(self) -> Path:
        return next(path for path in (self._folder, *self._folder.parents) if path.exists())
