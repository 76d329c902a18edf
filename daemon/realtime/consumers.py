"""The three consumers: `fast` in this process, and `clean` and the learner in children."""

import logging
import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable

from ...core.block import Block
from ...core.changes import Model, Recalibration
from ...core.events import Event
from ...dsp.chain.learning import ChainLearner
from ...pipeline.chain_status import ChainStatus, model_event, of_stream
from .consumer import CHUNK_S, Consumer, Superseded
from .jobs import Cleaned, CleaningJob
from .publisher import Publisher
from .schedule import ChangeSchedule, unprepared
from .worker import Worker

log = logging.getLogger(__name__)

# The most that acquisition spends on `fast`: in seconds, and as a share of a block's duration.
_BRIEF_S = 0.002
_BRIEF_SHARE = 0.25
# The reader of the schedule that turns changes into events. It outlasts restarts of the chain.
_EVENT_READER = "events"


class StreamConsumer(Consumer):
    """A consumer that runs a chain, and publishes the stream of its own name."""

    def __init__(
        self,
        name: str,
        publisher: Publisher,
        schedule: ChangeSchedule,
        memory: int,
        status: ChainStatus,
    ) -> None:
        super().__init__(name, publisher, schedule, memory, status.hop, status.hop_offset)
        self.chain_status = status
        self.lost = 0
        """Samples that this stream alone has lost."""
        self.stage_seconds: defaultdict[str, float] = defaultdict(float)
        self._acquired = 0

    def _publish(self, cleaned: Cleaned) -> None:
        for block in cleaned.blocks:
            if block.first < self._done and block.stop <= self._done:
                continue  # The job is regaining its state.
            for event in block.events:
                self._publisher.publish_event(of_stream(event, self.name))
            if block.first < self._done:
                block = block.split(self._done)[1]
            if block.samples:
                block.acquired = self._acquired
                self._publisher.publish_block(self.name, block)
                self._done = block.stop
        self.chain_status = cleaned.chain_status or self.chain_status
        for stage, seconds in cleaned.stage_seconds.items():
            self.stage_seconds[stage] += seconds

    def _announce_restart(self, first: int, stop: int, reason: str) -> None:
        fields = {"part": self.name, "samples": stop - first, "reason": reason}
        self._publisher.publish_event(of_stream(Event(first, "restart", fields), self.name))

    def _account_for_gap(self, stop: int, reason: str) -> None:
        if (samples := stop - self._done) > 0:
            fields = {"samples": samples, "reason": reason, "stream": self.name}
            self._publisher.publish_event(Event(self._done, "gap", fields))
            self.lost += samples
            self._done = stop


class FastConsumer(StreamConsumer):
    """The consumer for `fast`, in the daemon's own process.

    It leads the others, so that they never compete with it for the block that has just come.
    """

    _warm_up_s = 0.5

    def __init__(
        self,
        publisher: Publisher,
        schedule: ChangeSchedule,
        memory: int,
        job: CleaningJob,
        new_job: Callable[[], CleaningJob],
        followers: list[Consumer],
    ) -> None:
        super().__init__("fast", publisher, schedule, memory, job.status())
        self._job, self._new_job = job, new_job
        self._followers = followers
        self._sample_s = math.inf

    def offer(self, raw: Block) -> None:
        """Clean the newest block in the caller's thread if that is sure to be brief.

        Waking a thread takes as long as the work does. A backlog, a gap, a change of mask or
        model, or a chain that has been slow, is left to the consumer's own thread.
        """
        brief_s = min(_BRIEF_S, _BRIEF_SHARE * raw.samples / self._publisher.rate)
        busy = self._busy
        if self._sample_s * raw.samples < brief_s and busy.acquire(blocking=False):
            try:
                ready = raw.first == self.position and not self._fault and not self._flushed
                if ready and self._claim(raw):
                    self._timed(self._clean, raw)
                    self.position = raw.stop
            except Superseded:
                pass
            except Exception as error:
                self._fault = error
            finally:
                busy.release()
        self.allow(raw.stop)

    def _claim(self, raw: Block) -> bool:
        """Schedule the changes up to the block's end. True if none falls within it."""
        self._schedule.claim(raw.stop)
        for change in self._changes():
            self._job.chain.schedule(change)
        return not self._job.chain.changes_within(raw)

    def _clean(self, raw: Block) -> None:
        began, self._acquired = time.perf_counter(), raw.acquired
        busy = self._busy
        try:
            cleaned = self._job.process(raw)
        finally:
            if busy is not self._busy:
                raise Superseded
        self._publish(cleaned)
        self._sample_s = (time.perf_counter() - began) / raw.samples
        for follower in self._followers:
            follower.allow(raw.stop)

    def _process(self, raw: Block) -> None:
        self._claim(raw)
        self._clean(raw)

    def _flush(self) -> None:
        self._publish(self._job.flush())

    def _restart(self) -> None:
        self._job, self._sample_s = self._new_job(), math.inf

    def _account_for_gap(self, stop: int, reason: str) -> None:
        super()._account_for_gap(stop, reason)
        self._schedule.claim(stop)
        for follower in self._followers:
            follower.allow(stop)


class CleanConsumer(StreamConsumer):
    """The consumer for `clean`, whose chain is in a child process.

    It also publishes each change of model, with what its chain removes from then on.
    """

    def __init__(
        self,
        publisher: Publisher,
        schedule: ChangeSchedule,
        memory: int,
        worker: Worker[CleaningJob],
        status: ChainStatus,
    ) -> None:
        super().__init__("clean", publisher, schedule, memory, status)
        self.shielding_db: float | None = None
        self._worker = worker
        self._unpublished: list[Model | Recalibration] = []
        self._publishing = threading.Lock()
        schedule.join(_EVENT_READER, 0)

    def _process(self, raw: Block) -> None:
        """One block, from the raw ring through the chain to the socket."""
        changes = [unprepared(change) for change in self._changes()]
        cleaned = self._worker.call(CleaningJob.process, raw, changes)
        self._acquired, self.shielding_db = raw.acquired, cleaned.shielding_db
        self.chain_status = cleaned.chain_status or self.chain_status
        self._publish_changes(raw.stop)
        self._publish(cleaned)

    def _flush(self) -> None:
        self._publish(self._worker.call(CleaningJob.flush))
        # A model that came after the last sample was late, and the events must say so.
        self._publish_changes(self.position + 1 if self._finishing.is_set() else self.position)

    def _account_for_gap(self, stop: int, reason: str) -> None:
        # `fast` has taken these changes, even if this chain never will.
        self._publish_changes(stop)
        super()._account_for_gap(stop, reason)

    def _restart(self) -> None:
        # Changes must not pile up behind a chain that fails again and again.
        self._publish_changes(self._done)
        self._worker.restart()
        self.chain_status = self._worker.call(CleaningJob.status)

    def _publish_changes(self, stop: int) -> None:
        with self._publishing:  # The main thread does this for a consumer that it gives up.
            changes = self._schedule.read(_EVENT_READER)
            waiting = self._unpublished
            waiting += [unprepared(c) for c in changes if isinstance(c, Model | Recalibration)]
            waiting.sort(key=lambda change: change.sample)
            while waiting and waiting[0].sample < stop:
                self._publisher.publish_event(model_event(waiting.pop(0), self.chain_status))


class LearnerConsumer(Consumer):
    """The consumer that feeds the learners, in a child process, and schedules their models."""

    def __init__(
        self,
        publisher: Publisher,
        schedule: ChangeSchedule,
        memory: int,
        worker: Worker[ChainLearner],
    ) -> None:
        hop = max(1, round(CHUNK_S * publisher.rate))
        super().__init__("learner", publisher, schedule, memory, hop)
        self.models = self.late = 0
        self._worker = worker

    def _process(self, raw: Block) -> None:
        changes = [change for change in self._changes() if not isinstance(change, Model)]
        models = self._worker.call(ChainLearner.process, raw, changes)
        if raw.stop <= self._done:
            return  # The learners are regaining their state.
        self._done = raw.stop
        for model in models:
            late = self._schedule.add(model).sample > model.due
            self.models, self.late = self.models + 1, self.late + late
            if late and self.late == 1:
                log.warning(
                    "The learner was late. To repeat this run offline, use `opmd clean --follow`."
                )

    def _restart(self) -> None:
        self._worker.restart()
        self._worker.call(ChainLearner.active)

    def _announce_restart(self, first: int, stop: int, reason: str) -> None:
        # Its models are late until it has caught up, and both streams take them.
        caught_up = self._raw.stop + round(2 * self._warm_up_s * self._rate)
        fields = {"part": self.name, "samples": max(stop, caught_up) - first, "reason": reason}
        self._publisher.publish_event(Event(first, "restart", fields))

    def _account_for_gap(self, stop: int, reason: str) -> None:
        self._done = stop
