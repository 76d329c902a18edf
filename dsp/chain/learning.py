"""The learners of a chain, run together on the raw stream."""

from collections.abc import Iterable

from ...core.block import Block
from ...core.changes import Calibration, Change, Model
from ..framework.stage import Stream
from .chain import Chain
from .spec import ChainSpec
from .timeline import Timeline


class ChainLearner:
    """The learners of a chain's adaptive stages, which turn raw blocks into models.

    Schedule masks and calibrations on it, but not its models. With `stream="fast"` the models come
    prepared for that stream, so its chain does not pause.
    """

    def __init__(
        self, spec: ChainSpec, stream: Stream, calibration: Calibration | None = None
    ) -> None:
        # This chain sees no samples. It tells each learner what its stage already knows.
        self._chain = Chain(spec, stream, calibration)
        self._learners = [found for s in self._chain.adaptive.values() if (found := s.learner())]
        self._timeline = Timeline()

    def active(self) -> bool:
        """Whether any stage learns while it runs."""
        return bool(self._learners)

    def schedule(self, change: Change) -> None:
        self._timeline.schedule(change)

    def process(self, raw: Block, changes: Iterable[Change] = ()) -> list[Model]:
        """Schedule the changes, and return the models that the block completes."""
        for change in changes:
            self.schedule(change)
        models: list[Model] = []
        for part in self._timeline.cut(raw):
            if not isinstance(part, Block):
                self._chain.apply(part)
            elif (usable := self._usable(part)).samples:
                for learner in self._learners:
                    models += learner.process(usable)
        for model in models:
            self._chain.apply(model)
        return models

    def _usable(self, part: Block) -> Block:
        """What may be learnt from. A learner takes the samples that it misses for a gap."""
        if self._timeline.starts_anew(part):
            _, part = part.split(part.first + 1)
        marked = self._timeline.mask.marked
        if len(marked) == len(self._chain.spec.layout.field_rows):
            return part.split(part.first)[0]
        if marked:
            part.data[list(marked)] = 0
            part.bad = tuple(sorted({*part.bad, *marked}))
            part.invalid = tuple(sorted({*part.invalid, *marked}))
        return part
