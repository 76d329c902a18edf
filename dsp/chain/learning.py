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
            if isinstance(part, Block):
                for learner in self._learners:
                    models += learner.process(part)
            else:
                self._chain.apply(part)
        for model in models:
            self._chain.apply(model)
        return models
