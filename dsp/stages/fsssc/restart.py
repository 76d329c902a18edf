"""Taking the ringing of the high-pass out of the first seconds of the `clean` stream."""

from ....core.block import Array, Block
from ...framework.stage import StageContext
from ..filter import Filter


class Restart:
    """The correction of the high-pass's transient, at the start and after a gap.

    The high-pass takes its first sample for an offset, though most of it was interference.

    It then rings for a second, with the pattern of the mains at frequencies where the model does
    not expect it. Once the interference is gone, the first cleaned sample is the height of that
    ringing, and its course is the filter's step response.
    """

    def __init__(self, context: StageContext) -> None:
        self._fields = context.layout.field_index
        filters = [stage for stage in context.upstream.stages if isinstance(stage, Filter)]
        self._course = filters[0].ringing() if filters else None
        self.reset()

    def reset(self) -> None:
        self._start: tuple[int, Array] | None = None

    def process(self, block: Block) -> None:
        if self._course is None:
            return
        if self._start is None:
            self._start = (block.first, block.data[self._fields, :1].copy())
        first, height = self._start
        course = self._course[block.first - first : block.stop - first]
        block.data[self._fields, : len(course)] -= height * course
