"""An `opmd` command as a child process that can be stopped gently on every platform."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any


def command_line(*arguments: object) -> list[str]:
    """The command that runs `opmd ARGUMENTS` from this installation, with its output in UTF-8."""
    return [sys.executable, "-P", "-X", "utf8", "-m", "opmd.cli", *map(str, arguments)]


class ChildProcess(subprocess.Popen):
    """A `Popen` of an `opmd` command, whose `terminate` is SIGTERM on Windows too."""

    def __init__(
        self, command: Sequence[str], env: Mapping[str, str] = os.environ, **options: Any
    ) -> None:
        if sys.platform == "win32":
            from ..core.windows.stop_requests import StopRequest

            self._stop_request = StopRequest()
            env = {**env, **self._stop_request.environment}
        super().__init__(command, env=env, **options)

    def terminate(self) -> None:
        if sys.platform == "win32":
            self._stop_request.send()
        else:
            super().terminate()

    def close(self, grace_s: float = 0.0, kill_after_s: float = 30.0) -> None:
        """Let it end by itself for `grace_s`, then terminate it, and at last kill it."""
        for wait_s, end in ((grace_s, self.terminate), (kill_after_s, self.kill)):
            with suppress(subprocess.TimeoutExpired):
                self.wait(wait_s)
            end()
        self.wait()
