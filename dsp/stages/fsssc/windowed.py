"""FSSSC in sliding windows: W(f) applied to the spectrum of each frame."""

import numpy as np

from ....core.block import Array, Block
from ...framework.stage import StageContext
from ...numerics.batched import adjoint, power
from ..filter import Filter
from .covariance import Covariance, Protected, Whitener
from .model import Components


class BinWeights:
    """The factors of I - W(f) = A·AᴴΣ⁻¹, for the bins that hold interference."""

    def __init__(
        self, components: Components, whitener: Whitener, protected: Protected, project: bool
    ) -> None:
        """With `project`, N is infinite: the paper's Eq. 5."""
        self._whitener, self._bins = whitener, components.bins
        self._active, self._starts, counts = np.unique(
            self._bins, return_index=True, return_counts=True
        )
        analysis = np.zeros(components.patterns.shape, complex)
        for count in np.unique(counts):
            bins, starts = self._active[counts == count], self._starts[counts == count]
            patterns = whitener.fields(components.stack(bins))
            if project:
                inner = adjoint(patterns) @ patterns
                rows = np.linalg.pinv(inner, rcond=1e-13, hermitian=True) @ adjoint(patterns)
            else:
                rows = Covariance(protected.take(bins), patterns).analysis()
            analysis[starts[:, None] + np.arange(count)] = rows
        self._analysis = np.ascontiguousarray(whitener.reading(analysis.T).T)
        self._synthesis = np.ascontiguousarray(
            whitener.at_input(components.patterns.T.astype(complex)).T
        )

    def __bool__(self) -> bool:
        return bool(len(self._bins))

    def interference(self, spectrum: Array) -> Array:
        """The part of a (bins, field channels) spectrum that is to be removed."""
        removed, count = np.zeros_like(spectrum), np.searchsorted(self._bins, len(spectrum))
        if count:
            amounts = np.einsum("kc,kc->k", self._analysis[:count], spectrum[self._bins[:count]])
            held = self._active < len(spectrum)
            parts = self._synthesis[:count] * amounts[:, None]
            removed[self._active[held]] = np.add.reduceat(parts, self._starts[held])
        return removed

    def removed(self, position: float, patterns: Array) -> Array:
        """What is taken from (field channels, k) patterns of a steady tone, at a position in bins.

        The tone reaches its neighbouring bins through the Hann window, on the way in and out.
        """
        offset = self._bins - position
        near = np.abs(offset) < 4
        lobe = np.sinc(offset[near]) + (np.sinc(offset[near] - 1) + np.sinc(offset[near] + 1)) / 2
        return (self._synthesis[near].T * lobe**2 / 1.5) @ (self._analysis[near] @ patterns)


def unless_worse(spectrum: Array, removed: Array, whitener: Whitener) -> Array:
    """`removed`, with zeros in each bin whose power it would more than double.

    That happens only where the model does not fit the data, as with a calibration of other data.
    """
    scale = whitener.good / whitener.levels
    before, after = power(spectrum * scale, 1), power((spectrum - removed) * scale, 1)
    removed[after > 2 * before + 10 * whitener.dimensions] = 0
    return removed


class HighpassRinging:
    """The correction of the high-pass's transient, at the start and after a gap.

    The high-pass takes its first sample for an offset, though most of it was interference. It then
    rings for a second, with the pattern of the mains at frequencies where the model does not expect
    it. Once the interference is gone, the first cleaned sample is the height of that ringing, and
    its course is the filter's step response.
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
