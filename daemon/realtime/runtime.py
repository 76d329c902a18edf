"""The running parts of the daemon, put together.

driver → acquisition → raw ring → fast consumer → clean consumer
                                                → learner consumer → schedule → both chains
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import zmq

from ...core import wire
from ...core.changes import Calibration, Recalibration
from ...core.errors import ConfigError, OpmdError
from ...core.layout import Layout
from ...drivers.base import Driver, SourceInfo
from ...dsp.chain.learning import ChainLearner
from ...dsp.chain.spec import ChainSpec
from ...pipeline.config.schema import Config, chain_spec_for
from ...pipeline.inspection import RawInspection
from .acquisition import Acquisition
from .calibrator import Adopted, Calibrator
from .clock import Clock
from .consumer import Consumer
from .consumers import CleanConsumer, FastConsumer, LearnerConsumer, StreamConsumer
from .history import StreamHistory
from .jobs import CleaningJob
from .publisher import Publisher
from .schedule import ChangeSchedule
from .worker import STALL_S, Worker

_STALL_S = 1.5 * STALL_S
"""Longer than the supervisor waits, so that it has the first try."""
_MIN_MEMORY_S = 30.0
_LEARNER_TIMEOUT_S = 4.0


class Workers(NamedTuple):
    """The child processes, started before the driver opens."""

    cleaner: Worker[CleaningJob]
    learner: Worker[ChainLearner] | None


class Choices(NamedTuple):
    """What operators have chosen in a running daemon: its calibration, marked channels and head."""

    current: Adopted
    previous: Adopted | None = None
    marks: frozenset[str] = frozenset()
    head: Layout | None = None


class Runtime:
    """The acquisition, the consumers, the schedule and the publisher of one run of the daemon.

    Building it opens the driver. `start` starts its threads, and `drain` ends them.
    """

    def __init__(
        self,
        config: Config,
        calibration: Calibration | None,
        driver: Driver,
        socket: zmq.Socket,
        workers: Workers,
        restore: Callable[[ChainSpec], Choices] | None = None,
    ) -> None:
        """`restore` overrules `calibration`, once the channels are known."""
        cleaner, learner = self.workers = workers
        self.config, self.driver = config, driver
        self.source = source = driver.open()
        inspection = RawInspection(
            config, source.layout, source.rate, source.opening, True, source.trigger_lines
        )
        self.inspection = inspection
        self.spec = spec = chain_spec_for(config, inspection.layout, source.rate)
        initial = restore(spec) if restore else Choices(Adopted(calibration))
        calibration, self._marks = initial.current.calibration, frozenset[str]()
        self.head = initial.head
        """Where an operator has found the head, as a layout with no channels. No stage uses it."""
        for name in initial.marks:
            self.mark(name, bad=True)
        self._first_calibration = calibration and Recalibration(0, calibration)

        timed = config.metrics.port is not None
        cleaner.build(CleaningJob, spec, "clean", calibration, timed)
        if learner:
            # Its models come prepared for `fast`, so that that chain never pauses for them.
            learner.build(ChainLearner, spec, "fast", calibration)
        new_job = partial(CleaningJob, spec, "fast", calibration, timed)
        job = new_job()
        status = cleaner.call(CleaningJob.status)

        self.schedule = schedule = ChangeSchedule()
        self.layouts = layouts = {
            "raw": spec.layout,
            "fast": job.layout(),
            "clean": cleaner.call(CleaningJob.layout),
        }
        capacity = history_capacity(config, source, [*map(len, layouts.values())], status.hop)
        self.publisher = publisher = Publisher(
            socket,
            source.rate,
            Clock(source.rate, source.delay_s, capacity / source.rate + _STALL_S),
            {name: StreamHistory(len(layout), capacity) for name, layout in layouts.items()},
        )
        self.raw = publisher.raw
        shared = (publisher, schedule, round(_memory_s(spec) * source.rate))
        self.clean = CleanConsumer(*shared, cleaner, status)
        self.learner: LearnerConsumer | None = None
        if learner and learner.call(ChainLearner.active):
            self.learner = LearnerConsumer(*shared, learner)
        elif learner:
            learner.close()
        followers: list[Consumer] = [each for each in (self.learner, self.clean) if each]
        self.fast = FastConsumer(*shared, job, new_job, followers)
        self.consumers = [self.fast, *followers]
        self.streams: dict[str, StreamConsumer] = {"fast": self.fast, "clean": self.clean}
        self.acquisition = Acquisition(driver, inspection, schedule, publisher, self.fast.offer)
        self.calibrator = Calibrator(
            schedule, publisher, self.clean, spec, initial.current, initial.previous
        )

    def start(self) -> None:
        for part in (*self.consumers, self.acquisition):
            part.last_active = time.monotonic()
            part.thread.start()

    @property
    def alive(self) -> bool:
        """Whether raw samples can still flow. Waiting for a lost device counts as alive."""
        return time.monotonic() - self.acquisition.last_active < _STALL_S

    def choices(self) -> Choices:
        return Choices(self.calibrator.current, self.calibrator.previous, self._marks, self.head)

    def mark(self, channel: str, bad: bool) -> int:
        """Mask or release a channel for an operator, from the sample that is returned."""
        row = self.spec.layout.index(channel)
        if not self.spec.layout.channels[row].is_field:
            raise OpmdError(f"{channel} is never cleaned. Name a primary or a reference.")
        self._marks = self._marks | {channel} if bad else self._marks - {channel}
        return self.inspection.force_bad(row, bad)

    def delay_s(self, stream: str) -> float:
        chain = self.streams[stream].chain_status.delay if stream in self.streams else 0
        return self.source.delay_s + chain / self.source.rate

    def calibration_at(self, sample: int) -> Recalibration | None:
        return next(iter(self.schedule.in_force(Recalibration, sample)), self._first_calibration)

    def forget(self) -> None:
        """Drop what belongs to samples that have left the history."""
        start = min(history.ring.start for history in self.publisher.streams.values())
        start = max(start, self.raw.start - self.raw.capacity)
        self.schedule.forget(start)
        self.publisher.events.forget(start)

    def drain(self, pause: Callable[[], bool]) -> None:
        """Stop acquiring, and bring every stream to the last sample.

        `pause` passes a moment, and returns false if the operator will wait no longer.
        """

        def ended(part: Acquisition | Consumer, until: float = math.inf) -> bool:
            # A consumer's child may have to be found hung, replaced and brought up to date.
            asked, stall_s = time.monotonic(), _STALL_S * (1 if part is self.acquisition else 3)
            while part.thread.is_alive() and pause():
                if time.monotonic() > min(until, max(asked, part.last_active) + stall_s):
                    break
            return not part.thread.is_alive()

        self.acquisition.stop()
        self.calibrator.close()
        if self.acquisition.running:
            ended(self.acquisition)
        for consumer in self.consumers:
            consumer.finish()
            timeout_s = _LEARNER_TIMEOUT_S if consumer is self.learner else math.inf
            if not ended(consumer, until=time.monotonic() + timeout_s):
                consumer.abort()


def _memory_s(spec: ChainSpec) -> float:
    """A generous bound on the time for which a chain's output depends on how it started."""
    settings = [spec.settings_of(name).model_dump() for name in spec.names]
    given = [(key, x) for each in settings for key, x in each.items() if isinstance(x, float) and x]
    # Five of its longest windows, or a high-pass's decay to the precision of float32.
    windows_s = [5 * seconds for key, seconds in given if key.endswith("_s")]
    return max([_MIN_MEMORY_S, *windows_s, *(7 / hz for key, hz in given if key == "highpass_hz")])


def history_capacity(config: Config, source: SourceInfo, channels: list[int], hop: int) -> int:
    """The samples that each stream keeps, given the channels of each."""
    if max(channels) > wire.MAX_CHANNELS:
        raise ConfigError(
            f"A stream has {max(channels)} channels, and the limit is {wire.MAX_CHANNELS}. "
            "Split the array between daemons."
        )
    least = max(math.ceil(source.rate), 3 * hop)
    # Beside its float32 samples, each instant has its time of hand-over as an int64.
    instant = sum(4 * count + 8 for count in channels)
    if config.history.max_bytes < least * instant:
        raise ConfigError(
            f"history.max_bytes holds less than {least / source.rate:.2g} s of these streams. "
            f"Raise it to {least * instant} or more."
        )
    wanted = max(least, round(config.history.seconds * source.rate))
    return min(wanted, config.history.max_bytes // instant)
