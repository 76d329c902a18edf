"""The covariances R(f) and Σ(f) = R + N, used through their factors, and their coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....core.block import Array
from ...numerics.batched import adjoint, inverse_root, power, real_times


class Whitener:
    """The map from tesla to units of the sensors' own noise, on (bins, field channels, k).

    Channels that are not `good` become zeros. Behind a spatial matrix S it maps onto what S leaves,
    which turns R into SRSᵀ and N into SNSᵀ.
    """

    def __init__(self, levels: Array, good: Array, mixing: Array | None = None) -> None:
        self.levels, self.good, self._mixing = levels, good, mixing
        self._scale = (good / levels)[:, None]
        self._maps: tuple[Array, Array] | None = None
        self.dimensions = int(good.sum())
        if mixing is not None:
            left, gains, right = np.linalg.svd(self._scale * mixing * levels)
            kept = gains > 1e-6 * gains.max(initial=0)
            of_data = right[kept].T @ (left[:, kept] / gains[kept]).T * self._scale.T
            self._maps = of_data, right[kept].T @ right[kept] / levels
            self.dimensions = int(kept.sum())

    def data(self, stack: Array) -> Array:
        """Of the stage's input."""
        return self._map(0, stack)

    def fields(self, stack: Array) -> Array:
        """Of patterns at the sensors, which may also be one real (field channels, k) matrix."""
        return self._map(1, stack)

    def reading(self, columns: Array) -> Array:
        """The (field channels, k) weights on the input that equal these on its whitened form."""
        return self._scale * columns if self._maps is None else self._maps[0].T @ columns

    def at_input(self, patterns: Array) -> Array:
        """(field channels, k) patterns at the sensors, as they reach the stage."""
        return patterns if self._mixing is None else self._mixing @ patterns

    def _map(self, which: int, stack: Array) -> Array:
        if self._maps is None:
            return stack * self._scale.astype(np.real(stack).dtype)
        matrix = self._maps[which]
        return matrix @ stack if stack.ndim == 2 else real_times(matrix, stack)


@dataclass(frozen=True, eq=False)
class BrainCovariance:
    """G = V·diag(gains)·Vᵀ, in whitened coordinates."""

    axes: Array
    """V: (field channels, rank), orthonormal."""
    gains: Array

    @classmethod
    def of(cls, factor: Array) -> Self:
        """From any (field channels, k) factor F of G = FFᵀ."""
        wide = factor.shape[1] > len(factor)
        gains, vectors = np.linalg.eigh(factor @ factor.T if wide else factor.T @ factor)
        kept = gains > 1e-12 * gains.max(initial=0)
        axes = vectors[:, kept] if wide else factor @ (vectors[:, kept] / np.sqrt(gains[kept]))
        return cls(axes, gains[kept])

    @property
    def factor(self) -> Array:
        return self.axes * np.sqrt(self.gains)


@dataclass(frozen=True, eq=False)
class Protected:
    """R(f) = I + level(f)·G, for some bins in rising order. G is that of the bin's band."""

    brains: Sequence[BrainCovariance]
    band: Array
    """(bins,): an index into `brains`."""
    level: Array

    @classmethod
    def of(cls, brain: BrainCovariance, level: Array) -> Self:
        """With one G for all bins."""
        return cls([brain], np.zeros(len(level), int), level)

    def take(self, bins: Array | slice) -> Self:
        return replace(self, band=self.band[bins], level=self.level[bins])

    def solve(self, stack: Array, scale: Array | None = None) -> Array:
        """R⁻¹ times (bins, field channels, k). A (bins, k) `scale` multiplies each one's level."""
        result = np.empty_like(stack)
        for band in np.unique(self.band):
            at, brain = slice(*np.searchsorted(self.band, (band, band + 1))), self.brains[band]
            gains = self.level[at, None, None] * brain.gains[:, None]
            gains = gains if scale is None else gains * scale[at, None]
            along = real_times(brain.axes.T, stack[at])
            along *= (gains / (1 + gains)).astype(np.real(stack).dtype)
            result[at] = stack[at] - real_times(brain.axes, along)
        return result


class Covariance:
    """Σ(f) = R + AAᴴ. By Woodbury's identity Σ⁻¹ = R⁻¹ - DDᴴ, for the `deflation` D."""

    def __init__(self, protected: Protected, patterns: Array) -> None:
        """`patterns` is A: (bins, field channels, k), with columns of zeros where it has fewer."""
        self.protected, self.patterns = protected, patterns.astype(complex, copy=False)
        weighted = protected.solve(self.patterns)
        inner = adjoint(self.patterns) @ weighted
        # The margin keeps it positive where rounding would not.
        margin = 1 + 1e-13 * power(self.patterns, 1)
        self._root = inverse_root(inner + margin[:, None] * np.eye(inner.shape[1]))
        self.deflation = weighted @ self._root

    def solve(self, stack: Array) -> Array:
        """Σ⁻¹ times (bins, field channels, k)."""
        deflation = self.deflation.astype(stack.dtype, copy=False)
        return self.protected.solve(stack) - deflation @ (adjoint(deflation) @ stack)

    def diagonal(self, patterns: Array) -> Array:
        """(bins, k): pᵀΣ⁻¹p, for each of the real (field channels, k) patterns."""
        protected = self.protected
        result = power(patterns, 0) - power(real_times(patterns.T, self.deflation), 2)
        for band in np.unique(protected.band):
            brain, at = protected.brains[band], protected.band == band
            gains = protected.level[at, None] * brain.gains
            result[at] -= gains / (1 + gains) @ (brain.axes.T @ patterns) ** 2
        return result

    def analysis(self) -> Array:
        """AᴴΣ⁻¹ = (AᴴR⁻¹A + I)⁻¹AᴴR⁻¹, which reads each pattern's amount from a spectrum."""
        return self._root @ adjoint(self.deflation)

    def wiener(self, stack: Array) -> Array:
        """W = R(R + N)⁻¹ = I - A·AᴴΣ⁻¹, times (bins, field channels, k)."""
        amounts = self.analysis().astype(stack.dtype) @ stack
        return stack - self.patterns.astype(stack.dtype) @ amounts

    def joined(self, patterns: Array) -> "Covariance":
        """With more columns in A."""
        return Covariance(self.protected, np.concatenate((self.patterns, patterns), axis=2))
