"""One of the demo's commands, with its output in files."""

import subprocess
import threading
from pathlib import Path

from ...core.errors import OpmdError
from ..child import ChildProcess, command_line


class ChildCommand:
    """A running `opmd` command. Its output goes to files, so that it never blocks on a pipe."""

    def __init__(self, scratch: Path, name: str, *arguments: object) -> None:
        self._name, self._out, self._err = name, scratch / f"{name}.out", scratch / f"{name}.err"
        command = command_line(name, *arguments)
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self._process = ChildProcess(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err)

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def output(self) -> str:
        return self._out.read_text(encoding="utf-8", errors="replace")

    def log(self) -> str:
        return self._err.read_text(encoding="utf-8", errors="replace")

    def wait_for_line(self, start: str, stop: threading.Event) -> bool:
        """Wait for a line that begins so. False if the process ends, or `stop` is set, before."""
        while self.running and not stop.wait(0.05):
            if f"\n{start}" in f"\n{self.output()}\n{self.log()}":
                return True
        return False

    def check(self) -> None:
        """Pass on the error of a process that has failed."""
        if status := self._process.poll():
            last = self.log().strip().rpartition("\n")[2].removeprefix("Error: ")
            raise OpmdError(f"`opmd {self._name}` ended with status {status}. {last}")

    def close(self, grace_s: float = 0.0) -> None:
        """Let it end by itself for `grace_s`, then terminate it, and at last kill it."""
        self._process.close(grace_s)
