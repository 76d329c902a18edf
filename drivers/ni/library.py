"""NI-DAQmx's library, in a child process that starts no other.

Its users report crashes when a process that has loaded it starts a child, and the daemon must be
free to replace its workers. A crash or a hang inside the library then also costs only a gap.
"""

import atexit
import logging
import math
import multiprocessing
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil

from ...core.block import Array
from ...core.errors import OpmdError, as_opmd_error
from ...core.signals import ignoring_sigint, stop_on_signals
from .errors import DeviceError
from .front_end import ScanTiming
from .settings import NiSettings

# Loading the library and reserving a chassis. It is under the service's watchdog of 30 s.
_CREATE_TIMEOUT_S = 25.0
_SLICE_S = 0.25


class LibraryProcess:
    """The child process that holds NI-DAQmx and one `Task`. A call starts it if there is none."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None
        self._lock = threading.RLock()

    @property
    def running(self) -> bool:
        return self._process is not None

    def call(self, method: str, *arguments: Any, timeout_s: float) -> Any:
        """Run a method of the task, or `create` one. Every failure is an `OpmdError`."""
        with self._lock:
            try:
                if not self.running:
                    self._start()
                self._pipe.send((method, arguments))
                # In slices: a deadline would also pass while both processes are suspended.
                slices = range(math.ceil(timeout_s / _SLICE_S))
                if not any(self._pipe.poll(_SLICE_S) for _ in slices):
                    self.close()
                    raise DeviceError(
                        f"NI-DAQmx has not answered for {timeout_s:.0f} s. Check the chassis' USB "
                        "cable, or unplug it and plug it in again.",
                        "stall",
                    )
                result = self._pipe.recv()
            except (EOFError, OSError) as error:
                self.close()
                raise DeviceError(
                    "The process that holds NI-DAQmx has ended. If this repeats, update NI-DAQmx."
                ) from error
        if isinstance(result, OpmdError):
            raise result
        return result

    def close(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                atexit.unregister(self.close)
                self._pipe.close()
                process.join(1)
                process.kill()
                process.join()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far = context.Pipe()
        priority = psutil.Process().nice()
        process = context.Process(target=_serve, args=(far, priority), name="opmd-ni")
        with far, ignoring_sigint():
            process.start()
        self._process = process
        # Otherwise `multiprocessing` would wait for it at the exit, and it for the pipe's end.
        atexit.register(self.close)


class LocalTask:
    """A `Task` on this machine's NI-DAQmx, which lives in a `LibraryProcess`."""

    def __init__(self, library: LibraryProcess, settings: NiSettings) -> None:
        self._library, self._timeout_s = library, settings.timeout_s
        created = library.call("create", settings, timeout_s=_CREATE_TIMEOUT_S)
        self.timing: ScanTiming = created[0]
        self.unavailable: set[str] = created[1]

    def start(self) -> None:
        self._library.call("start", timeout_s=self._timeout_s)

    def read(self, samples: int, timeout_s: float) -> Array:
        return self._library.call("read", samples, timeout_s, timeout_s=self._timeout_s + timeout_s)

    def close(self) -> None:
        if self._library.running:
            with suppress(OpmdError):
                self._library.call("close", timeout_s=self._timeout_s)


def _serve(pipe: Any, priority: int) -> None:
    """Answer calls until the daemon closes the pipe or dies. Signals are left to the daemon."""
    logging.basicConfig(format="%(message)s")
    logging.captureWarnings(True)
    if sys.platform == "win32":
        # There a child does not inherit a raised priority.
        psutil.Process().nice(priority)
    task = None
    with stop_on_signals():
        from .task import Task

        with suppress(EOFError, OSError):
            while True:
                method, arguments = pipe.recv()
                try:
                    if method == "create":
                        task = Task(*arguments)
                        result = task.timing, task.unavailable
                    else:
                        result = getattr(task, method)(*arguments)
                except Exception as error:
                    result = as_opmd_error(error)
                pipe.send(result)
        if task is not None:
            task.close()
