"""A child process for a job, so that the job has an interpreter lock of its own."""

import contextlib
import logging
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Generator
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, Concatenate, Generic, Literal, ParamSpec, TypeVar

from ...core.errors import OpmdError, as_opmd_error
from ...core.signals import stop_on_signals

Priority = Literal["lower", "lowest"]
Job = TypeVar("Job")
P = ParamSpec("P")
R = TypeVar("R")


_Request = tuple[bool, Callable[..., Any], tuple[Any, ...], dict[str, Any]]
"""Whether the call builds the job (or else takes it), the function, and its arguments."""


class Worker(Generic[Job]):
    """A child process that holds one job, and runs its methods on request.

    It starts at once, so that its imports run beside the parent's. It outlasts Ctrl-C, since
    the parent still has streams to flush. It ends when it is closed, or when the parent dies.
    """

    def __init__(self, name: str, priority: Priority) -> None:
        self.name = name
        self._priority: Priority = priority
        self._closed = False
        self._start()

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    def build(self, factory: Callable[P, Job], *args: P.args, **kwargs: P.kwargs) -> None:
        """Have the child make its job, without waiting. The next `call` raises any error."""
        self._making = (True, factory, args, kwargs)
        self._send(self._making)

    def call(
        self, method: Callable[Concatenate[Job, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """Run a method of the job, such as `CleaningJob.flush`, and wait for its result."""
        self._send((False, method, args, kwargs))
        try:
            result = self._pipe.recv()
        except (EOFError, OSError) as error:
            raise self._died() from error
        if isinstance(result, OpmdError):
            raise result
        return result

    def restart(self) -> None:
        """Replace the child, and build its job again."""
        self._kill()
        if self._closed:
            raise OpmdError("The daemon is stopping.")
        self._start()
        self._send(self._making)

    def close(self) -> None:
        self._closed = True
        self._kill()

    def _kill(self) -> None:
        self._process.kill()
        self._process.join()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(far, self._priority), name=f"opmd-{self.name}"
        )
        with _ignoring_sigint():
            self._process.start()
        far.close()

    def _send(self, message: _Request) -> None:
        try:
            self._pipe.send(message)
        except OSError as error:
            raise self._died() from error

    def _died(self) -> OpmdError:
        self._process.join(1)
        return OpmdError(
            f"The {self.name} process ended with status {self._process.exitcode}. "
            "Check that the machine has memory to spare."
        )


@contextlib.contextmanager
def _ignoring_sigint() -> Generator[None]:
    """Ignore SIGINT while spawning, so that the child inherits SIG_IGN."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve(pipe: Connection, priority: Priority) -> None:
    logging.basicConfig(format="%(message)s")
    job: Any = None
    # Signals are caught, and left to the parent.
    with stop_on_signals(), contextlib.suppress(EOFError, OSError):
        for module in (f"{__package__}.jobs", "scipy.signal"):
            import_module(module)
        while True:
            builds, function, args, kwargs = pipe.recv()
            if builds:
                first, job = job is None, _attempt(function, *args, **kwargs)
                if first:
                    _lower_priority(priority)
            elif isinstance(job, OpmdError):
                pipe.send(job)
            else:
                pipe.send(_attempt(function, job, *args, **kwargs))


def _attempt(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except Exception as error:
        return as_opmd_error(error)


def _lower_priority(priority: Priority) -> None:
    import psutil
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    process = psutil.Process()
    with contextlib.suppress(psutil.Error):
        if sys.platform == "win32":
            lower, lowest = psutil.BELOW_NORMAL_PRIORITY_CLASS, psutil.IDLE_PRIORITY_CLASS
            process.nice(lower if priority == "lower" else lowest)
        else:
            process.nice(min(19, process.nice() + (3 if priority == "lower" else 6)))
