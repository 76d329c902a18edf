"""The spectra of the last `memory_s` of raw data, less the transients in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ....core.block import Array, Bad, Block
from ....core.layout import Channel, Layout
from ...framework.protocols import good_fields
from ...framework.stage import StageContext
from ...geometry.curvature import PRODUCTS, harmonic_readout, products
from ...geometry.helmet import Helmet
from ...numerics.batched import real_times
from ...numerics.stft import WindowedFft
from ..filter import Filter, FilterSettings

CONDITIONING = FilterSettings()
"""FSSSC learns behind this filter, whatever the chain's own is. The two commute."""
SETTLING_S = 1.0
HIGHEST_HZ = 500.0
"""Of live learning: far beyond the band of a sensor that measures near zero field."""
# A bin that stays loud for this many frames, within a ratio of powers, holds no transient but a new
# source. The ringing after a step falls by 80 from one frame to the next.
_STEADY_FRAMES, _STEADY_RATIO = 5, 30.0
# Over the bin's median power. It finds a gross transient where there is no model to judge by.
_GROSS = 100.0
# A channel is read if leaving out the frames that it lacks keeps this share of them.
_MIN_FRAME_SHARE = 0.7


class Products:
    """The products h ⊗ h of raw blocks, put through the same temporal filters as the channels."""

    def __init__(
        self, helmet: Helmet, context: StageContext, filters: list[FilterSettings]
    ) -> None:
        self._helmet, self._layout = helmet, context.layout
        own = Layout(tuple(Channel(str(number)) for number in range(PRODUCTS)))
        self._filters = [Filter(made, StageContext(own, context.rate)) for made in filters]
        self._bad: Bad | None = None

    def reset(self) -> None:
        for stage in self._filters:
            stage.reset()

    def of(self, raw: Block) -> Array:
        """(products, samples)."""
        if raw.bad != self._bad:
            self._bad = raw.bad
            self._readout = harmonic_readout(self._helmet, good_fields(self._layout, raw.bad))
        block = Block(products(self._readout @ raw.data[self._layout.field_index]), raw.first)
        for stage in self._filters:
            (block,) = stage.process(block)
        return block.data


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames of the memory, from the oldest on. They hold until the next block is fed."""

    ring: Array
    slots: Array
    valid: Array
    """(frames, field channels): whether the channel was valid throughout the frame."""
    steady: Array
    """(bins, frames): false in a transient."""
    brain: Array
    """(bins, frames): true in a transient of the brain's."""
    has_news: bool
    """Whether the newest frame has a source that the model has yet to learn."""

    def __len__(self) -> int:
        return len(self.slots)

    def calmest(self, count: int) -> "Frames":
        at = np.sort(np.argsort(self.steady.sum(axis=0), kind="stable")[-count:])
        return Frames(
            self.ring, self.slots[at], self.valid[at], self.steady[:, at], self.brain[:, at], False
        )

    def raw(self, bins: slice) -> list[Array]:
        """Copies, as (bins, rows, frames), of the field channels and of the products."""
        return [
            part.take(self.slots, axis=2)
            for part in np.split(self.ring[bins], self.valid.shape[1:], axis=1)
        ]

    def linearised(self, bins: slice, curvature: Array) -> Array:
        """x - K·(h ⊗ h), as (bins, field channels, frames)."""
        spectra, products = self.raw(bins)
        return spectra - real_times(curvature, products) if curvature.size else spectra


class SlidingSpectra:
    """A ring of Hann frames that overlap by half, on a fixed grid of samples."""

    def __init__(
        self, context: StageContext, size: int, memory_s: float, products: Products | None
    ) -> None:
        self._rows, self._products = context.layout.field_rows, products
        self._filter = Filter(CONDITIONING, context)
        self._size, self._hop = size, size // 2
        self._settling = round(SETTLING_S * context.rate)
        self.bins = min(size // 2, round(HIGHEST_HZ * size / context.rate)) + 1
        self.channels, slots = len(self._rows), max(8, round(memory_s * context.rate / self._hop))
        self._frame = np.zeros((self.channels + PRODUCTS * (products is not None), size))
        self._transform = WindowedFft(*self._frame.shape)
        self._spectra = np.zeros((self.bins, len(self._frame), slots), np.complex64)
        self._valid = np.zeros((slots, self.channels), bool)
        self._loud, self._affected = np.zeros((2, self.bins, slots), bool)
        self._power = np.zeros((self.bins, slots))
        self._brain = np.zeros(slots, bool)
        self.count = 0
        """Frames so far."""
        self._valid_from = np.zeros(self.channels, int)
        self._next: int | None = None

    def feed(self, block: Block) -> Iterator[tuple[int, bool]]:
        """Take a block. At each multiple of the hop, yield the sample and whether a frame came."""
        if block.first != self._next:
            self._filter.reset()
            self._valid_from[:] = block.first + self._settling
            if self._products:
                self._products.reset()
        self._next = block.stop
        invalid = np.isin(self._rows, block.invalid)
        (filtered,) = self._filter.process(
            Block(block.data.copy(), block.first, invalid=block.invalid)
        )
        data = filtered.data[self._rows]
        block = Block(
            np.vstack((data, self._products.of(block))) if self._products else data, block.first
        )
        while block.samples:
            place = block.first % self._hop
            part, block = block.split(min(block.stop, block.first - place + self._hop))
            self._frame[:, self._hop + place :][:, : part.samples] = part.data
            self._valid_from[invalid] = part.stop + self._settling
            if part.stop % self._hop == 0:
                came = self._take(self._valid_from <= part.stop - self._size)
                self._frame[:, : self._hop] = self._frame[:, self._hop :]
                yield part.stop, came

    def _take(self, valid: Array) -> bool:
        valid = valid & self._frame[: self.channels].any(axis=1)
        if not valid.any():
            return False
        slot = self.count % len(self._valid)
        spectrum = self._transform.forward(self._frame)[:, : self.bins].T
        spectrum = spectrum / np.linalg.norm(self._transform.taper)
        spectrum[:, : self.channels] *= valid
        self._spectra[:, :, slot], self._valid[slot] = spectrum, valid
        self._power[:, slot] = (np.abs(spectrum[:, : self.channels]) ** 2).sum(axis=1)
        self._loud[:, slot], self._affected[:, slot], self._brain[slot] = False, False, False
        self.count += 1
        return True

    def newest(self, curvature: Array) -> tuple[Array, Array]:
        """The newest frame's linearised (bins, field channels) spectrum, and its valid channels."""
        slot = (self.count - 1) % len(self._valid)
        both = self._spectra[:, :, slot].astype(complex)
        spectrum, products = both[:, : self.channels], both[:, self.channels :]
        return spectrum - products @ curvature.T if curvature.size else spectrum, self._valid[slot]

    def mark_newest(self, loud: Array, affected: Array, is_brain: bool) -> None:
        """Note the bins of the newest frame that the model did not expect, and those around."""
        slot = (self.count - 1) % len(self._valid)
        self._loud[:, slot], self._affected[:, slot], self._brain[slot] = loud, affected, is_brain

    def choose(self, wanted: Array) -> tuple[Array, Frames]:
        """The channels to read, of those `wanted`, and the frames in which all are valid."""
        slots = np.arange(max(0, self.count - len(self._valid)), self.count) % len(self._valid)
        valid, read = self._valid[slots], wanted.copy()
        used, most = np.ones(len(slots), bool), valid[:, read].sum(axis=0).max(initial=0)
        for row in np.argsort(-valid.sum(axis=0), kind="stable"):
            read[row] &= (used & valid[:, row]).sum() >= _MIN_FRAME_SHARE * most
            used &= valid[:, row] | ~read[row]
        return read, self._frames(slots[used])

    def _frames(self, slots: Array) -> Frames:
        power, brain = self._power[:, slots], self._brain[slots]
        usual = np.quantile(power, 0.4, axis=1, keepdims=True) if len(slots) else 0
        loud, lasting = self._loud[:, slots] | (power > _GROSS * usual), np.zeros(power.shape, bool)
        if len(slots) >= _STEADY_FRAMES:
            runs = sliding_window_view(power * loud, _STEADY_FRAMES, axis=1)
            even = runs.min(axis=2) * _STEADY_RATIO > runs.max(axis=2)
            for lag in range(_STEADY_FRAMES):
                lasting[:, lag:][:, : even.shape[1]] |= even
        news = bool(((lasting | brain) & self._loud[:, slots])[:, -1:].any())
        passing = (loud | self._affected[:, slots]) & (loud & ~lasting).any(axis=0) & ~lasting
        of_brain = self._affected[:, slots] & brain
        return Frames(
            self._spectra, slots, self._valid[slots], ~(passing | of_brain), of_brain, news
        )
