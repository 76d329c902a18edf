"""The timeline of a chain, which cuts blocks at the samples where something changes."""

from bisect import insort
from collections.abc import Iterator

import numpy as np

from ...core.block import Block
from ...core.changes import Change, Mask, Model, Recalibration


class Timeline:
    """The changes still to come, in order. It applies masks before any stage sees the data."""

    def __init__(self) -> None:
        self.mask = Mask(0)
        self._pending: list[Change] = []

    def schedule(self, change: Change) -> None:
        """A change whose sample has passed takes effect with the next block."""
        insort(self._pending, change, key=lambda pending: pending.sample)

    def within(self, block: Block) -> list[Change]:
        """The changes that `cut` will make before the block's end, in order."""
        return [change for change in self._pending if change.sample < block.stop]

    def cut(self, block: Block) -> Iterator[Block | Model | Recalibration]:
        """Yield masked float64 copies of the block's parts, with the changes between them."""
        while self._pending and self._pending[0].sample < block.stop:
            if self._pending[0].sample > block.first:
                before, block = block.split(self._pending[0].sample)
                yield self._masked(before)
                continue
            change = self._pending.pop(0)
            if isinstance(change, Mask):
                self.mask = change
            else:
                yield change
        if block.samples:
            yield self._masked(block)

    def starts_anew(self, part: Block) -> bool:
        """Whether the part that `cut` has just yielded begins at a join."""
        return self.mask.is_join and self.mask.sample == part.first

    def _masked(self, block: Block) -> Block:
        data = block.data.astype(np.float64, order="C")
        if self.mask.invalid:
            data[list(self.mask.invalid)] = 0
        return Block(data, block.first, self.mask.bad, self.mask.invalid)
