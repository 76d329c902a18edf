"""A buffer of masks and events, for a stage whose output lags its input."""

from collections import deque

from ...core.block import Array, Bad, Block
from ...core.events import Event


class MaskBuffer:
    """The masks and events of the samples that a stage has buffered, until it returns them."""

    def __init__(self) -> None:
        self._masks: deque[tuple[int, Bad, Bad]] = deque()
        self._events: tuple[Event, ...] = ()

    def append(self, block: Block) -> None:
        if not self._masks or self._masks[-1][1:] != (block.bad, block.invalid):
            self._masks.append((block.first, block.bad, block.invalid))
        self._events += block.events

    def _spans(self, first: int, stop: int) -> list[tuple[int, int, Bad, Bad]]:
        ends = [*(mask[0] for mask in self._masks), stop][1:]
        return [
            (max(start, first), min(end, stop), bad, invalid)
            for (start, bad, invalid), end in zip(self._masks, ends, strict=True)
            if start < stop and end > first
        ]

    def bad_anywhere(self, first: int, stop: int) -> Bad:
        """The rows that are masked at any sample from `first` up to `stop`."""
        return tuple(sorted({row for span in self._spans(first, stop) for row in span[2]}))

    def release(self, data: Array, first: int) -> list[Block]:
        """Cut finished output into blocks of one mask each, and forget what came before."""
        stop = first + data.shape[1]
        blocks = [
            Block(data[:, start - first : end - first], start, bad, invalid)
            for start, end, bad, invalid in self._spans(first, stop)
            if end > start
        ]
        if blocks:
            blocks[0].events, self._events = self._events, ()
        while len(self._masks) > 1 and self._masks[1][0] <= stop:
            self._masks.popleft()
        return blocks
