"""The watch over the daemon's threads and children, which replaces those that hang or die."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Self

from ...core.errors import OpmdError
from .acquisition import Acquisition
from .consumer import Consumer
from .runtime import Runtime
from .worker import STALL_S

# A longer time between two checks means that the whole process stood still, and counts as this.
_MAX_STEP_S = 2.0
_LATE_S = 5.0
_LOST_S = 3.0


class SourceHung(OpmdError):
    """The driver has not returned. No thread can be killed, so only a new run can go on."""


class RuntimeSupervisor:
    """The checks that the main thread makes about once a second.

    Within `with`, the death of any other thread of the process becomes a warning.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._checked = time.monotonic()
        self._seen: dict[str, float] = {}
        self._still_s: defaultdict[str, float] = defaultdict(float)
        self._deaths: dict[str, str] = {}

    def __enter__(self) -> Self:
        self._outer_hook, threading.excepthook = threading.excepthook, self._note_death
        return self

    def __exit__(self, *_: object) -> None:
        threading.excepthook = self._outer_hook

    def warnings(self) -> Iterator[str]:
        if self._still_s["acquisition"] > _LATE_S:
            yield f"The source hangs. After {STALL_S:g} s it is opened again, as a new run."
        yield from self._deaths.copy().values()

    def check(self) -> None:
        runtime, now = self._runtime, time.monotonic()
        step_s, self._checked = min(now - self._checked, _MAX_STEP_S), now
        for worker in (*runtime.workers, runtime.calibrator.worker):
            if worker:
                worker.watch(step_s)
        for consumer in runtime.consumers:
            if consumer.died:
                consumer.replace_thread(OpmdError("Its thread ended. Please report it."))
        if self._hangs(runtime.fast, step_s):
            runtime.fast.replace_thread(OpmdError(f"It hung for {STALL_S:g} s. Please report it."))
        acquisition = runtime.acquisition
        if self._hangs(acquisition, step_s):
            acquisition.give_up(SourceHung(f"The source gave no answer for {STALL_S:g} s."))
        # The end of a window will not come, and a recorder that stops now wants the last samples.
        stop, lost = runtime.raw.stop, (acquisition.device or {}).get("state") == "lost"
        if self._unchanged_s("raw", stop, step_s) > _LOST_S and lost:
            for consumer in runtime.streams.values():
                consumer.flush_at(stop)

    def _note_death(self, death: threading.ExceptHookArgs) -> None:
        name = death.thread.name if death.thread else "unnamed"
        self._outer_hook(death)
        if name not in (consumer.name for consumer in self._runtime.consumers):
            self._deaths[name] = (
                f"The daemon's thread {name} has died of {death.exc_value!r:.200}. Start the "
                "daemon again when you can, and report it, with the log."
            )

    def _hangs(self, part: Acquisition | Consumer, step_s: float) -> bool:
        running = part.thread.is_alive()
        return running and self._unchanged_s(part.thread.name, part.last_active, step_s) > STALL_S

    def _unchanged_s(self, name: str, value: float, step_s: float) -> float:
        """For how long the value of this name has stayed the same."""
        self._still_s[name] = self._still_s[name] + step_s if self._seen.get(name) == value else 0
        self._seen[name] = value
        return self._still_s[name]
