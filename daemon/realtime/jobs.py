"""The job of cleaning a stream. It knows no threads, so it can run in any process."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ...core.block import Block
from ...core.changes import Calibration, Change, Recalibration
from ...core.layout import Layout
from ...dsp.chain.chain import Chain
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
        self.chain = Chain(spec, stream, calibration, time.perf_counter if timed else None)
        self._meter = ShieldingMeter(spec) if stream == "clean" else None

    def layout(self) -> Layout:
        return self.chain.layout

    def status(self) -> ChainStatus:
        return ChainStatus.of(self.chain, components=self._meter is not None)

    def process(self, raw: Block, changes: Iterable[Change] = ()) -> Cleaned:
        """Schedule the changes, and then clean the block."""
        for change in changes:
            self.chain.schedule(change)
        due = self.chain.changes_within(raw)
        cleaned = Cleaned(_for_the_wire(self.chain.process(raw)))
        if due and (self._meter or any(isinstance(change, Recalibration) for change in due)):
            cleaned.chain_status = self.status()
        if self._meter:
            cleaned.shielding_db = self._meter.measure(raw, cleaned.blocks)
        cleaned.stage_seconds = self.chain.take_stage_seconds()
        return cleaned

    def flush(self) -> Cleaned:
        return Cleaned(_for_the_wire(self.chain.flush()))


def _for_the_wire(blocks: list[Block]) -> list[Block]:
    for block in blocks:
        block.data = np.asfortranarray(block.data, dtype=np.float32)
    return blocks
