"""The base of the threads that read the raw ring at their own pace."""

import contextlib
import logging
import math
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from ...core.block import Block
from ...core.changes import Change
from ...core.errors import as_opmd_error
from ...core.ring import Overrun
from .publisher import Publisher
from .schedule import ChangeSchedule

log = logging.getLogger(__name__)

CHUNK_S = 0.25
_IDLE_S = 0.5
# A failure this soon after the last one would probably come back at the same sample.
_RELAPSE_S = 60.0
_MAX_PAUSE_S = 30.0
FAILURE_SHOWN_S = 120.0
# The oldest samples of a full history are overwritten before they can be read.
_MARGIN_S = 1.0


class Superseded(Exception):
    """Raised in a thread that hung and wakes, after another has taken its work over."""


class Consumer(ABC):
    """A thread that processes the raw ring, up to a limit that the one before it sets.

    Nothing that happens to a consumer reaches `raw`. One that is overrun skips to the present, and
    one that fails is started again, and regains its state from the history. A `restart` event
    covers the samples that either can have changed.
    """

    _warm_up_s = 10.0
    """The most time to spend on regaining the state."""

    def __init__(
        self,
        name: str,
        publisher: Publisher,
        schedule: ChangeSchedule,
        memory: int,
        hop: int,
        offset: int = 0,
    ) -> None:
        """It works each time that the limit reaches `offset` past a multiple of `hop`.

        `memory` is the number of samples after which its job has forgotten how it started.
        """
        raw, rate = publisher.raw, publisher.rate
        self._publisher, self._memory = publisher, memory
        self._done = 0
        """Index after the last sample whose result has been passed on."""
        self._worked, self._worked_s = 0, 0.0
        self._flush_at: int | None = None
        self._flushed: tuple[int, int] | None = None
        """After an early flush: the position, and the first sample that the flush gave."""
        self.name = name
        self.position = 0
        """Index of the next raw sample to work on."""
        self.hop = hop
        self.last_active = time.monotonic()
        """When the consumer last finished a block, or found nothing to do."""
        self._failed_at, self._failure = -math.inf, ""
        self.thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._raw, self._rate, self._schedule, self._offset = raw, rate, schedule, offset
        self._max_block = hop * max(1, round(CHUNK_S * rate / hop))
        self._limit = 0
        self._wakeup: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._finishing = threading.Event()
        self._aborted = False
        self._pause_s = 0.0
        # The consumer's thread holds this whenever it is not waiting for samples.
        self._busy = threading.Lock()
        self._fault: Exception | None = None
        """What went wrong while another thread did the consumer's work."""
        schedule.join(name, 0)

    @property
    def behind_s(self) -> float:
        return max(0, self._raw.stop - self.position) / self._rate

    @property
    def recent_failure(self) -> str | None:
        """What happened, if the consumer has lately failed or been overrun."""
        return self._failure if time.monotonic() - self._failed_at < FAILURE_SHOWN_S else None

    @property
    def died(self) -> bool:
        return not self.thread.is_alive() and not self._finishing.is_set()

    def allow(self, limit: int) -> None:
        """Let the consumer go up to this sample. It is woken only if that completes a hop."""
        self._limit = max(self._limit, limit)
        if self._on_hop(limit) > self.position and self._wakeup.empty():
            self._wakeup.put(None)

    def finish(self) -> None:
        """Ask the consumer to work up to its limit, flush and end."""
        self._finishing.set()
        self._wakeup.put(None)

    def flush_at(self, stop: int) -> None:
        """Ask for all output up to this sample, since no more input is coming for now."""
        self._flush_at = stop

    def replace_thread(self, error: Exception) -> None:
        """Go on in a new thread, as after this failure."""
        self._fault, self.last_active = error, time.monotonic()
        self._busy = threading.Lock()
        self.thread = threading.Thread(target=self._run, name=self.name, daemon=True)
        self.thread.start()

    def abort(self) -> None:
        """Give up on a consumer that has not finished. Its worker is about to go."""
        log.warning("The %s consumer was %.1f s behind, and ends early.", self.name, self.behind_s)
        self._aborted = True
        self._account_for_gap(self._raw.stop, "stall")

    @abstractmethod
    def _process(self, raw: Block) -> None:
        """Take the schedule's new changes, and then the block."""

    def _flush(self) -> None:  # noqa: B027
        """Publish the output that is still buffered, if the consumer has any."""

    @abstractmethod
    def _restart(self) -> None:
        """Start the job afresh."""

    @abstractmethod
    def _announce_restart(self, first: int, stop: int, reason: str) -> None:
        """Publish that the samples from `first` to `stop` may differ from an undisturbed run's."""

    def _account_for_gap(self, stop: int, reason: str) -> None:  # noqa: B027
        """Tell of the samples up to `stop`, which will not be processed. The job sees a gap."""

    def _on_hop(self, sample: int) -> int:
        """The last sample up to this one at which there is work to do."""
        return sample - (sample - self._offset) % self.hop

    def _changes(self) -> list[Change]:
        return self._schedule.read(self.name)

    def _run(self) -> None:
        broken = False
        with self._busy:
            while True:
                try:
                    self._raise_fault()
                    if broken:
                        self._recover()
                    self._consume()
                    return
                except Superseded:
                    return
                except Exception as error:
                    if self._aborted:
                        return
                    broken = True
                    self._note_failure(error)
                    if self._finishing.is_set() and self._pause_s:
                        self._skip(self._limit, "failure")
                        return

    def _consume(self) -> None:
        while threading.current_thread() is self.thread:
            ending, first, stop = self._finishing.is_set(), self.position, self._limit
            paused = stop == self._flush_at
            if not ending and not paused:
                stop = self._on_hop(stop)
            if stop > first:
                try:
                    block = self._raw.read(
                        first, min(stop, self._on_hop(first) + self._max_block) - first
                    )
                except Overrun:
                    self._overrun(stop)
                    continue
                if block.samples:
                    self._after_early_flush(block)
                    self._timed(self._process, block)
                self.position = block.stop
            elif ending:
                self._flush()
                return
            elif paused and not self._flushed:
                self._flushed = (first, self._done)
                self._flush()
            else:
                self._wait()
            self.last_active = time.monotonic()

    def _timed(self, work: Callable[[Block], None], raw: Block) -> None:
        began = time.perf_counter()
        work(raw)
        self._worked += raw.samples
        self._worked_s += time.perf_counter() - began

    def _after_early_flush(self, raw: Block) -> None:
        """After a gap the stages start afresh anyway. Without one, the flush has left a mark."""
        if flushed := self._flushed:
            self._flushed = None
            if raw.first == flushed[0]:
                self._announce_restart(flushed[1], raw.first + self._memory, "pause")

    def _wait(self) -> None:
        busy = self._busy
        busy.release()
        with contextlib.suppress(queue.Empty):
            self._wakeup.get(timeout=_IDLE_S)
        busy.acquire()
        if busy is not self._busy:
            raise Superseded
        self._raise_fault()

    def _raise_fault(self) -> None:
        if fault := self._fault:
            self._fault = None
            raise fault

    def _overrun(self, stop: int) -> None:
        seconds = (stop - self.position) / self._rate
        self._report_failure(
            f"fell behind the history and skipped {seconds:.1f} s; raw is whole. "
            "Use fewer stages or a faster machine."
        )
        self._announce_restart(self._done, stop + self._memory, "overrun")
        self._flush()
        self._skip(stop, "overrun")

    def _skip(self, stop: int, reason: str) -> None:
        self._account_for_gap(stop, reason)
        self.position = stop

    def _note_failure(self, error: Exception) -> None:
        relapse = time.monotonic() - self._failed_at < _RELAPSE_S
        self._pause_s = min(2 * self._pause_s or 1.0, _MAX_PAUSE_S) if relapse else 0.0
        self._report_failure(f"failed and is restarted; raw is whole. {as_opmd_error(error)}")

    def _recover(self) -> None:
        until = time.monotonic() + self._pause_s
        while time.monotonic() < until and not self._finishing.wait(_IDLE_S):
            self.last_active = time.monotonic()
        self._restart()
        first, self._flushed = self._done, None
        if self._pause_s:
            self._skip(self._limit, "failure")
        else:
            self.position = self._warm_start()
        # A job that starts again from sample 0 repeats itself exactly.
        settled = self.position + self._memory if self.position else 0
        self._announce_restart(first, max(first, settled), "failure")
        self._schedule.join(self.name, self.position)

    def _warm_start(self) -> int:
        """The sample from which a new job goes over what the old one had done."""
        affordable = self._warm_up_s * self._worked / (self._worked_s or 1.0)
        overwritten = self._raw.stop + round(_MARGIN_S * self._rate) - self._raw.capacity
        wanted = self._done - round(min(self._memory, affordable))
        return min(self._done, max(0, wanted, overwritten, self._schedule.oldest))

    def _report_failure(self, what: str) -> None:
        self._failure, self._failed_at = f"The {self.name} consumer {what}", time.monotonic()
        log.error("%s", self._failure)
