"""A child process for a job, so that the job has an interpreter lock of its own."""

import contextlib
import logging
import multiprocessing
import sys
from collections.abc import Callable, Generator
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, Concatenate, Generic, Literal, ParamSpec, TypeVar

import psutil

from ...core.errors import OpmdError, as_opmd_error
from ...core.signals import ignoring_sigint, stop_on_signals

STALL_S = 20.0
"""A part that does nothing for this long counts as hung."""

Priority = Literal["lower", "lowest"]
Job = TypeVar("Job")
P = ParamSpec("P")
R = TypeVar("R")


@dataclass
class _Wait:
    """The parent's wait for the child to take one request, or to answer it."""

    total_s: float = 0.0
    idle_s: float = 0.0
    """Since the child last used the processor."""
    used_s: float = 0.0
    hung: bool = False


class Worker(Generic[Job]):
    """A child process that holds one job, and runs its methods on request.

    It starts at once, so that its imports run beside the parent's. It outlasts Ctrl-C, since
    the parent still has streams to flush. It ends when it is closed, or when the parent dies.
    """

    def __init__(self, name: str, priority: Priority, longest_s: float = 3 * STALL_S) -> None:
        """A call that takes over `longest_s` counts as hung, even if the child is busy."""
        self.name = name
        self._priority: Priority = priority
        self._longest_s = longest_s
        self._closed = False
        self._wait: _Wait | None = None
        self._start()

    def build(self, factory: Callable[P, Job], *args: P.args, **kwargs: P.kwargs) -> None:
        """Have the child make its job, without waiting. The next `call` raises any error."""
        self._making = (True, factory, args, kwargs)
        with self._waiting():
            self._pipe.send(self._making)

    def call(
        self, method: Callable[Concatenate[Job, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """Run a method of the job, such as `CleaningJob.flush`, and wait for its result."""
        with self._waiting():
            self._pipe.send((False, method, args, kwargs))
            result = self._pipe.recv()
        if isinstance(result, OpmdError):
            raise result
        return result

    def restart(self) -> None:
        """Replace the child, and build its job again."""
        self._kill()
        if self._closed:
            raise OpmdError("The daemon is stopping.")
        self._pipe.close()
        self._start()
        with self._waiting():
            self._pipe.send(self._making)

    def watch(self, step_s: float) -> None:
        """Kill a child that hangs, so that its call fails. For another thread, every `step_s`."""
        if (wait := self._wait) is None:
            return
        process, used_s = self._process, wait.used_s
        with contextlib.suppress(psutil.Error):
            used_s = sum(psutil.Process(process.pid).cpu_times()[:2])
        wait.total_s += step_s
        wait.idle_s, wait.used_s = wait.idle_s + step_s if used_s == wait.used_s else 0.0, used_s
        if wait.idle_s >= STALL_S or wait.total_s >= self._longest_s:
            wait.hung = True
            process.kill()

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
        with ignoring_sigint():
            self._process.start()
        far.close()

    @contextlib.contextmanager
    def _waiting(self) -> Generator[None]:
        self._wait = wait = _Wait()
        try:
            yield
        except (EOFError, OSError) as error:
            if wait.hung:
                raise OpmdError(
                    f"The {self.name} process hung for {wait.total_s:.0f} s, and was ended."
                ) from error
            self._process.join(1)
            raise OpmdError(
                f"The {self.name} process ended with status {self._process.exitcode}. "
                "Check that the machine has memory to spare."
            ) from error
        finally:
            self._wait = None


def _serve(pipe: Connection, priority: Priority) -> None:
    logging.basicConfig(format="%(message)s")
    job: Any = None
    # Signals are caught, and left to the parent.
    with stop_on_signals(), contextlib.suppress(EOFError, OSError):
        for module in (f"{__package__}.jobs", "scipy.signal"):
            import_module(module)
        while True:
            # Whether the call builds the job or else takes it, the function, and its arguments.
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
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    process = psutil.Process()
    with contextlib.suppress(psutil.Error):
        if sys.platform == "win32":
            lower, lowest = psutil.BELOW_NORMAL_PRIORITY_CLASS, psutil.IDLE_PRIORITY_CLASS
            process.nice(lower if priority == "lower" else lowest)
        else:
            process.nice(min(19, process.nice() + (3 if priority == "lower" else 6)))
