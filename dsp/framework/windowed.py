"""The base of the stages that work in overlapping windows."""

from abc import abstractmethod

from ...core.block import Array, Bad, Block
from ..numerics.stft import WindowedFft, window_size
from .overlap_add import OverlapAdd
from .stage import S, Stage, StageContext, Stream


class Windowed(Stage[S]):
    """A stage that estimates interference in Hann windows, and subtracts it by overlap-add."""

    def __init__(self, settings: S, context: StageContext, window_s: float) -> None:
        super().__init__(settings, context)
        self.size = self.delay = window_size(window_s, context.rate)
        self.transform = WindowedFft(len(context.layout.field_rows), self.size)
        self._windows = OverlapAdd(context.layout, self.size, self.estimate)
        self.hop = self._windows.hop

    @classmethod
    def supports(cls, settings: S, stream: Stream) -> bool:
        """Not `fast`, which cannot wait for a window."""
        return stream == "clean"

    @abstractmethod
    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        """What to subtract from a (channels, size) frame, which must stay unaltered.

        The result is (field channels, size) under one Hann taper, as `transform.inverse` leaves
        it, or None for nothing. `bad` holds the rows that are masked anywhere in the frame.
        """

    def process(self, block: Block) -> list[Block]:
        return self._windows.process(block)

    def flush(self) -> list[Block]:
        return self._windows.flush()

    def reset(self) -> None:
        self._windows.reset()
