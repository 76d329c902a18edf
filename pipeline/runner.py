"""The daemon's processing in one thread, for data that is already there."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ..core.block import Array, Block
from ..core.changes import Calibration, Mask, Model, Recalibration
from ..core.events import Event, TriggerLines
from ..core.layout import Layout
from ..core.spans import segments
from ..dsp.chain.chain import Chain
from ..dsp.chain.learning import ChainLearner
from ..dsp.framework.stage import Stream
from .chain_status import ChainStatus, model_event, of_stream
from .config.schema import Config, chain_spec_for
from .inspection import RawInspection

OnChange = Callable[[Model | Recalibration], None]

# Shorter than the time by which a model is due, so that none is learnt after its own sample.
_MAX_BLOCK_S = 1.0


@dataclass(frozen=True)
class RecordedChanges:
    """The changes that a live run made to its chain, for a `Runner` that is to repeat it."""

    changes: Sequence[Model | Recalibration] = ()
    has_models: bool = False
    """True if `changes` has the run's models, so that none is learnt again."""
    late: Mapping[tuple[str, int], int] = field(default_factory=dict)
    """By stage and due sample, the later sample at which the run took a model into use."""


class Runner:
    """Inspection, learner and one chain, in turn. Its output is what the daemon would publish."""

    def __init__(
        self,
        config: Config,
        layout: Layout,
        rate: float,
        stream: Stream = "clean",
        calibration: Calibration | None = None,
        opening: Array | None = None,
        recorded: RecordedChanges | None = None,
        lines: TriggerLines | None = None,
    ) -> None:
        recorded = recorded or RecordedChanges()
        self.inspection = RawInspection(config, layout, rate, opening, lines=lines)
        spec = chain_spec_for(config, self.inspection.layout, rate)
        self.chain = Chain(spec, stream, calibration)
        self.events: list[Event] = []
        """All that the daemon would have published, but for gaps."""
        self._stream, self._late = stream, recorded.late
        learns = self.chain.adaptive and not recorded.has_models
        learner = ChainLearner(spec, stream, calibration) if learns else None
        self._learner = learner if learner and learner.active() else None
        self._max_block = max(1, round(_MAX_BLOCK_S * rate))
        for change in recorded.changes:
            self.chain.schedule(change)
            if self._learner and isinstance(change, Recalibration):
                self._learner.schedule(change)

    def run(self, blocks: Iterable[Block], on_change: OnChange = lambda _: None) -> Iterator[Block]:
        """Yield the cleaned stream to its last sample. A skipped index is a gap.

        `on_change` is given each model and calibration as it takes effect.
        """
        for block in self._shortened(blocks):
            yield from self._process(block, on_change)
        self.events += self.inspection.triggers.flush()
        yield from self._collect_events(self.chain.flush())

    def learns(self, stage: str) -> bool:
        """Whether this stage gets models from the running data."""
        adaptive = self.chain.adaptive.get(stage)
        return bool(self._learner and adaptive and adaptive.learner())

    def first_model(self, blocks: Iterable[Block], stage: str) -> Model | None:
        """Learn, and clean nothing, until the stage has a model. That uses the runner up."""
        for raw in self._shortened(blocks):
            masks, _ = self.inspection.inspect(raw)
            for model in self._learner.process(raw, masks) if self._learner else ():
                if model.stage == stage:
                    return model
        return None

    def _shortened(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            # A copy, since the inspection marks the block.
            block = replace(block)
            while block.samples > self._max_block:
                part, block = block.split(block.first + self._max_block)
                yield part
            yield block

    def _process(self, raw: Block, on_change: OnChange) -> list[Block]:
        # First, since the inspection leaves single precision, which rounds codes of over 24 bits.
        triggers = self.inspection.triggers.process(raw)
        masks, events = self.inspection.inspect(raw)
        self.events += events + triggers
        for mask in masks:
            self.chain.schedule(mask)
        for model in self._learner.process(raw, masks) if self._learner else ():
            sample = self._late.get((model.stage, model.due), model.sample)
            self.chain.schedule(replace(model, sample=sample))
        changes = self.chain.changes_within(raw)
        cleaned = self.chain.process(raw)
        for change in changes:
            if not isinstance(change, Mask):
                self.events.append(model_event(change, ChainStatus.of(self.chain)))
                on_change(change)
        return self._collect_events(cleaned)

    def _collect_events(self, cleaned: list[Block]) -> list[Block]:
        self.events += [of_stream(e, self._stream) for block in cleaned for e in block.events]
        return [block for block in cleaned if block.samples]


def apply_fixed(chain: Chain, raw: Block, masks: Iterable[Mask], rows: Array) -> Array:
    """Put inspected data through a chain that learns nothing, and return (rows, samples).

    The gaps among the block's events are zeros in the result. No stage runs across them or a join.
    """
    for mask in masks:
        chain.schedule(mask)
    size, output = math.ceil(_MAX_BLOCK_S * chain.spec.rate), np.zeros((len(rows), raw.samples))
    for start, end in segments(raw.events, raw.first, raw.stop):
        for first, stop in pairwise([*range(start, end, size), end]):
            done = chain.process(Block(raw.data[:, first - raw.first : stop - raw.first], first))
            for block in done + (chain.flush() if stop == end else []):
                output[:, block.first - raw.first : block.stop - raw.first] = block.data[rows]
    return output
