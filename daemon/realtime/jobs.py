"""The jobs that the consumers run. A job knows no threads, so it can run in any process."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ...core.block import Block
from ...core.changes import Calibration, Change, Model, Recalibration
from ...core.layout import Layout
from ...dsp.chain.chain import Chain
from ...dsp.chain.learning import ChainLearner
from ...dsp.chain.spec import ChainSpec
from ...dsp.framework.stage import Stream
from ...pipeline.chain_status import ChainStatus
from .shielding_meter import ShieldingMeter


@dataclass(slots=True)
class Cleaned:
    """The output that one raw block completed, in the wire's type and order."""

    blocks: list[Block]
    chain_status: ChainStatus | None = None
    """Given when the chain has changed."""
    shielding_db: float | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict)
    """The time that each stage has taken since the last result, if the job is timed."""


class CleaningJob:
    """The job of one `Chain`. For `clean` it also reports removed components and shielding."""

    def __init__(
        self, spec: ChainSpec, stream: Stream, calibration: Calibration | None, timed: bool = False
    ) -> None:
        self._chain = Chain(spec, stream, calibration, time.perf_counter if timed else None)
        self._meter = ShieldingMeter(spec) if stream == "clean" else None
        self._pending: list[Change] = []

    def layout(self) -> Layout:
        return self._chain.layout

    def status(self) -> ChainStatus:
        return ChainStatus.of(self._chain, components=self._meter is not None)

    def schedule(self, changes: Iterable[Change]) -> None:
        for change in changes:
            self._chain.schedule(change)
            self._pending.append(change)

    def changes_within(self, raw: Block) -> list[Change]:
        """The scheduled changes that will take effect before the block's end."""
        return [change for change in self._pending if change.sample < raw.stop]

    def process(self, raw: Block, changes: Iterable[Change] = ()) -> Cleaned:
        """Schedule the changes, and then clean the block."""
        self.schedule(changes)
        cleaned = Cleaned(_for_the_wire(self._chain.process(raw)))
        if self._pending and (made := self.changes_within(raw)):
            self._pending = [change for change in self._pending if change.sample >= raw.stop]
            if self._meter or any(isinstance(change, Recalibration) for change in made):
                cleaned.chain_status = self.status()
        if self._meter:
            cleaned.shielding_db = self._meter.measure(raw, cleaned.blocks)
        cleaned.stage_seconds = self._chain.take_stage_seconds()
        return cleaned

    def flush(self) -> Cleaned:
        return Cleaned(_for_the_wire(self._chain.flush()))


def _for_the_wire(blocks: list[Block]) -> list[Block]:
    for block in blocks:
        block.data = np.asfortranarray(block.data, dtype=np.float32)
    return blocks


class LearningJob:
    """The job of the chain's learners. Models come prepared for `fast`, so that it never pauses."""

    def __init__(self, spec: ChainSpec, calibration: Calibration | None) -> None:
        self._learner = ChainLearner(spec, "fast", calibration)

    def active(self) -> bool:
        return self._learner.active

    def process(self, raw: Block, changes: Iterable[Change]) -> list[Model]:
        """Schedule masks and calibrations, and return the models that the block completes."""
        for change in changes:
            self._learner.schedule(change)
        return self._learner.process(raw)
