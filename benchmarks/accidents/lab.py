"""A daemon and a recorder as real processes, started again as a service manager would."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from opmd.clients import Control, DaemonTimeout, Refused
from opmd.core.changes import Recalibration
from opmd.core.wire import STREAMS, Message, decode_event
from opmd.formats.store.calibration import calibration_from_bytes
from opmd.formats.store.models import model_from_bytes
from support.commands import OPMD, wait_for
from support.daemon import free_address

from .audit import Lifetime
from .line import Line

PATIENCE_S = 110.0
"""Within the daemon's history."""
_START_S = 400.0
SERVICE = "service"


class Lab:
    """The processes of one round, and a record of what their daemons did."""

    def __init__(self, folder: Path, config: Path) -> None:
        self.folder, self.data, self._config = folder, folder / "data", config
        self.lives: list[Lifetime] = []
        self.breaches: list[str] = []
        self._address, self._line_address = free_address(), free_address()
        self.line = Line(self._line_address, self._address)
        self.control = Control(self._address, timeout=PATIENCE_S)
        self._processes: list[psutil.Popen] = []
        self._next_event = 0
        self.visitors: list[psutil.Popen] = []
        """Recorders beside the service."""

    def open(self) -> None:
        self.start_recorder("--from-start")
        self.start_daemon()
        self.await_recorder()

    def start_daemon(self) -> Message:
        self.daemon = self._start("serve", "--config", self._config, "--address", self._address)
        self.control.timeout = _START_S
        status = self.control.request("status")
        self.control.timeout = PATIENCE_S
        try:
            first = calibration_from_bytes(self.control.request("calibration", sample=0)["payload"])
        except Refused:
            first = None
        self.lives.append(Lifetime(status["run"], first))
        self._next_event = 0
        wait_for(lambda: self.observe()["sample"], PATIENCE_S)
        return self.observe()

    def start_recorder(self, *options: str) -> None:
        self.recorder = self.record("--follow", "--resume", "--name", SERVICE, *options)

    def record(self, *options: str) -> psutil.Popen:
        streams = [word for stream in STREAMS for word in ("--stream", stream)]
        run = ("record", "-o", self.data, "--address", self._line_address)
        return self._start(*run, *streams, *options)

    def await_recorder(self) -> Path:
        """Wait until the service writes all streams of this daemon, and return its raw file."""

        def writing() -> Path | None:
            if self.recorder.poll() is not None:
                raise RuntimeError(f"The recorder ended with status {self.recorder.returncode}.")
            with suppress(psutil.Error, OSError):
                held = {Path(file.path) for file in self.recorder.open_files()}
                files = sorted(path for path in held if path.suffix == ".bin" and path.exists())
                keys = files[-1].with_suffix(".json").read_text("utf-8") if files else ""
                if len(files) == len(STREAMS) and self.lives[-1].run_id in keys:
                    return files[-1]
            time.sleep(0.1)

        return wait_for(writing, PATIENCE_S)

    def workers(self) -> list[psutil.Process]:
        """The daemon's children: the cleaner, any calibration and the learner."""
        found = []
        for child in self.daemon.children():
            with suppress(psutil.Error):
                found += [child] if "spawn_main" in " ".join(child.cmdline()) else []
        return found

    def observe(self) -> Message:
        """Note the new marks, models and calibrations, and return the daemon's status."""
        life, status = self.lives[-1], self.control.request("status")
        reply = self.control.request("events", since=self._next_event, kind="channel")
        self._next_event, events = reply["next"], map(decode_event, reply["events"])
        life.marks += [event for event in events if event.fields.get("reason") == "operator"]
        # Not from their events, which a fault could keep back. `fast` is the first to take them.
        known = status["streams"]["fast"]["stop"]
        for reply in self._changes("model", life.known, known):
            life.changes.append(model_from_bytes(reply["payload"]))
        for reply in self._changes("calibration", max(1, life.known), known):
            calibration = calibration_from_bytes(reply["payload"])
            life.changes.append(Recalibration(reply["sample"], calibration))
        life.changes.sort(key=lambda change: change.sample)
        life.known, life.stop = known, status["sample"]
        life.stopped = status["state"] == "stopped"
        return status

    def _changes(self, op: str, first: int, stop: int) -> Iterator[Message]:
        """The replies for the models or calibrations that took effect within these samples."""
        with suppress(Refused):
            while stop > first:
                reply = self.control.request(op, sample=stop - 1)
                if (stop := reply["sample"]) >= first:
                    yield reply

    def stop_daemon(self) -> None:
        self.daemon.terminate()
        self.control.timeout = 5.0
        with suppress(DaemonTimeout):
            wait_for(lambda: self.observe()["state"] == "stopped", PATIENCE_S)
        self.control.timeout = PATIENCE_S
        self.expect_exit(self.daemon, 0, "A daemon that was stopped")

    def kill_daemon(self) -> None:
        workers = self.workers()
        self.daemon.kill()
        self.daemon.wait()
        _each(workers, psutil.Process.kill)  # As systemd does. One may have been suspended.

    def expect_exit(self, process: psutil.Popen, status: int, who: str) -> None:
        if (actual := process.wait(PATIENCE_S)) != status:
            self.breaches.append(f"{who} ended with status {actual}.")

    def close_the_day(self) -> None:
        """Stop everything properly, the daemon first."""
        self.await_recorder()
        self.lives[-1].attended = True
        self.stop_daemon()
        for process in (*self.visitors, self.recorder):
            if process.poll() is None:
                process.terminate()
        self.expect_exit(self.recorder, 0, "The last recorder")
        for process in self.visitors:
            process.wait(PATIENCE_S)
        # The next command in the folder tidies up after those that were killed.
        self.record("--address", free_address()).wait(PATIENCE_S)
        for log in self.folder.glob("*.log"):
            if "Traceback" in log.read_text("utf-8"):
                self.breaches.append(f"{log.name} holds a traceback.")

    def close(self) -> None:
        for process in self._processes:
            if process.poll() is None:
                _each([*process.children(), process], psutil.Process.kill)
                process.wait()
        self.line.close()
        self.control.close()

    def _start(self, *arguments: object) -> psutil.Popen:
        name = f"{len(self._processes):03d}-{arguments[0]}.log"
        with (self.folder / name).open("wb") as log:
            process = psutil.Popen(
                [OPMD, *map(str, arguments)],
                stdout=log,
                stderr=subprocess.STDOUT,
                env=os.environ | {"XDG_STATE_HOME": str(self.folder / "state")},
            )
        self._processes.append(process)
        return process


def _each(processes: list[psutil.Process], act: Callable[[psutil.Process], None]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            act(process)
