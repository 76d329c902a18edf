"""Weighted overlap-add on a stream of blocks."""

from collections.abc import Callable

import numpy as np

from ...core.block import Array, Bad, Block
from ...core.layout import Layout
from ..numerics.prediction import extrapolate
from ..numerics.stft import hann
from .mask_buffer import MaskBuffer

Estimate = Callable[[Array, int, Bad], Array | None]

# A frame can do without this share of the primaries, or of the references. Chosen by judgement.
_MAX_LOST_SHARE = 0.25


class OverlapAdd:
    """Streaming overlap-add, which subtracts from the field channels what `estimate` finds.

    Frames start at multiples of the hop, so the output does not depend on the blocks. Beyond the
    ends of the data the fields are predicted, since a line that stopped dead would leak into
    every bin. A frame takes nothing from a channel that is bad anywhere in it. So where many fail
    or come back together the frames end and begin anew, as at a gap.
    """

    def __init__(self, layout: Layout, size: int, estimate: Estimate) -> None:
        self.size, self.hop = size, size // 4
        self._layout = layout
        self._estimate = estimate
        # The squares of four overlapping Hann windows add up to 1.5.
        self._taper = hann(size) / 1.5
        self.reset()

    def reset(self) -> None:
        self._masks = MaskBuffer()
        self._buffer: list[Array] = []
        self._first = self._stop = 0
        self._tail: Array | None = None
        self._bad: Bad = ()
        self._last_change = np.full(len(self._layout), -np.inf)

    def process(self, block: Block) -> list[Block]:
        ended: list[Block] = []
        if self._buffer and block.bad != self._bad and self._loses_too_many(block):
            ended = self.flush()
            self.reset()
        if not self._buffer:
            self._first = block.first
        self._bad = block.bad
        self._masks.append(block)
        self._buffer.append(block.data)
        self._stop = block.stop
        if self._stop < self._first - self._first % self.hop + self.size:
            return ended
        return ended + self._advance(ending=False)

    def flush(self) -> list[Block]:
        return self._advance(ending=True) if self._buffer else []

    def _loses_too_many(self, block: Block) -> bool:
        """Note a change of mask, and tell whether a frame across it would lack too many rows."""
        self._last_change[list({*block.bad} ^ {*self._bad})] = block.first
        changed = self._last_change > block.first - self.size
        kinds = (self._layout.rows(kind) for kind in ("primary", "reference"))
        return any(changed[rows].sum() > _MAX_LOST_SHARE * len(rows) for rows in kinds)

    def _advance(self, ending: bool) -> list[Block]:
        size, hop, fields = self.size, self.hop, self._layout.field_index
        data, start = np.concatenate(self._buffer, axis=1), self._first
        if self._tail is None:
            known = data[:, : size - start % hop]
            before = self._extrapolate(known[:, ::-1], start, start % hop + 3 * hop)[:, ::-1]
            data, start = np.hstack((before, data)), start - before.shape[1]
            self._tail = np.zeros((len(self._layout.field_rows), 3 * hop))
        if ending:
            known = data[:, -size:]
            after = self._extrapolate(known, self._stop - known.shape[1], size - 1)
            data = np.hstack((data, after))
        done = (data.shape[1] - 3 * hop) // hop * hop
        removed = np.zeros((len(self._tail), done + 3 * hop))
        removed[:, : 3 * hop] = self._tail
        for at in range(0, done, hop):
            bad = self._masks.bad_anywhere(start + at, start + at + size)
            if (part := self._estimate(data[:, at : at + size], start + at, bad)) is not None:
                removed[:, at : at + size] += part * self._taper
        output = data[:, :done].copy()
        output[fields] -= removed[:, :done]
        output = output[:, self._first - start : self._stop - start]
        blocks = self._masks.release(output, self._first)
        self._buffer, self._tail, self._first = [data[:, done:]], removed[:, done:], start + done
        return blocks

    def _extrapolate(self, known: Array, first: int, samples: int) -> Array:
        rows = self._layout.field_rows
        bad = self._masks.bad_anywhere(first, first + known.shape[1])
        predicted = np.repeat(known[:, -1:], samples, axis=1)
        predicted[rows] = extrapolate(known[rows], samples, np.flatnonzero(~np.isin(rows, bad)))
        return predicted
