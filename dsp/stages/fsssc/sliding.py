"""The spectra of the last few seconds of raw data."""

from collections.abc import Iterator

import numpy as np

from ....core.block import Array, Block
from ...framework.stage import StageContext
from ...numerics.stft import WindowedFft
from ..filter import Filter
from .room import CONDITIONING, SETTLING_S

# Enough for the fifth harmonic of the mains, and far beyond the sensors' band.
_HIGHEST_HZ = 320.0


class SlidingSpectra:
    """A ring of Hann frames that overlap by half, on a fixed grid of samples."""

    def __init__(self, context: StageContext, size: int, memory_s: float) -> None:
        self._rows = context.layout.field_rows
        self._filter = Filter(CONDITIONING, context)
        self._transform = WindowedFft(len(self._rows), size)
        self._size, self._hop = size, size // 2
        self._settling = round(SETTLING_S * context.rate)
        bins = min(size // 2, round(_HIGHEST_HZ * size / context.rate)) + 1
        slots = int(np.clip(round(memory_s * context.rate / self._hop), 8, 64))
        self.spectra = np.full((bins, slots, len(self._rows)), 0, complex)
        """(bins, slots, channels)."""
        self.valid = np.zeros((slots, len(self._rows)), bool)
        """(slots, channels): whether the channel was sound throughout the frame."""
        self.count = 0
        """Frames so far. The newest is in slot `(count - 1) % slots`."""
        self._frame = np.zeros((len(self._rows), size))
        self._sound_from = np.zeros(len(self._rows), int)
        self._next: int | None = None

    @property
    def filled(self) -> int:
        return min(self.count, len(self.valid))

    def slots_since(self, count: int) -> Array:
        """The slots that have been filled since there were `count` frames."""
        slots = len(self.valid)
        return np.arange(max(count, self.count - slots), self.count) % slots

    def feed(self, block: Block) -> Iterator[int]:
        """Take a block, and yield the present sample at each multiple of the hop."""
        if block.first != self._next:
            self._filter.reset()
            self._sound_from[:] = block.first + self._settling
        self._next = block.stop
        invalid = np.isin(self._rows, block.invalid)
        (block,) = self._filter.process(
            Block(block.data.copy(), block.first, invalid=block.invalid)
        )
        while block.samples:
            place = block.first % self._hop
            part, block = block.split(min(block.stop, block.first - place + self._hop))
            self._frame[:, self._hop + place :][:, : part.samples] = part.data[self._rows]
            self._sound_from[invalid] = part.stop + self._settling
            if part.stop % self._hop == 0:
                self._take(self._sound_from <= part.stop - self._size)
                self._frame[:, : self._hop] = self._frame[:, self._hop :]
                yield part.stop

    def _take(self, sound: Array) -> None:
        if not sound.any():
            return
        slot = self.count % len(self.valid)
        spectrum = self._transform.forward(self._frame)[:, : len(self.spectra)]
        self.spectra[:, slot] = spectrum.T * (sound / np.linalg.norm(self._transform.taper))
        self.valid[slot] = sound
        self.count += 1
