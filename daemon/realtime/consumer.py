"""The base of the threads that read the raw ring at their own pace."""

import contextlib
import logging
import math
import queue
import threading
import time
from abc import ABC, abstractmethod

from ...core.block import Block
from ...core.changes import Change
from ...core.errors import as_opmd_error
from ...core.ring import Overrun, Ring
from .schedule import ChangeSchedule

log = logging.getLogger(__name__)

CHUNK_S = 0.25
_IDLE_S = 0.5
# A failure this soon after the last one would probably come back at the same sample.
_RELAPSE_S = 60.0
_MAX_PAUSE_S = 30.0
_FAILURE_SHOWN_S = 120.0


class Consumer(ABC):
    """A thread that processes the raw ring, up to a limit that the one before it sets.

    Nothing that happens to a consumer reaches `raw`. One that is overrun skips to the present, and
    one that fails is started again.
    """

    def __init__(
        self, name: str, raw: Ring, rate: float, schedule: ChangeSchedule, hop: int, offset: int = 0
    ) -> None:
        """It works each time that the limit reaches `offset` past a multiple of `hop`."""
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
        return self._failure if time.monotonic() - self._failed_at < _FAILURE_SHOWN_S else None

    def allow(self, limit: int) -> None:
        """Let the consumer go up to this sample. It is woken only if that completes a hop."""
        self._limit = limit
        if self._on_hop(limit) > self.position and self._wakeup.empty():
            self._wakeup.put(None)

    def finish(self) -> None:
        """Ask the consumer to work up to its limit, flush and end."""
        self._finishing.set()
        self._wakeup.put(None)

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
    def _restart(self) -> int:
        """Start the job afresh, and return the first sample that the old one did not finish."""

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
                    if broken:
                        self._recover()
                    self._consume()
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
        while True:
            ending, first, stop = self._finishing.is_set(), self.position, self._limit
            if not ending:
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
                    self._process(block)
                self.position = block.stop
            elif ending:
                self._flush()
                return
            else:
                self._wait()
            self.last_active = time.monotonic()

    def _wait(self) -> None:
        self._busy.release()
        with contextlib.suppress(queue.Empty):
            self._wakeup.get(timeout=_IDLE_S)
        self._busy.acquire()
        if fault := self._fault:
            self._fault = None
            raise fault

    def _overrun(self, stop: int) -> None:
        seconds = (stop - self.position) / self._rate
        self._report_failure(
            f"fell behind the history and skipped {seconds:.1f} s; raw is whole. "
            "Use fewer stages or a faster machine."
        )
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
        self._finishing.wait(self._pause_s)
        self.position = self._restart()
        if self._pause_s:
            self._skip(self._limit, "failure")
        self._schedule.join(self.name, self.position)

    def _report_failure(self, what: str) -> None:
        self._failure, self._failed_at = f"The {self.name} consumer {what}", time.monotonic()
        log.error("%s", self._failure)
