"""Coordinates that suit the fields from the brain and from outside alike."""

from dataclasses import dataclass

import numpy as np

from ....core.block import Array
from ...geometry.covariances import Geometry


class Space:
    """Coordinates in which the sensors' noise is I and the brain's covariance G is diagonal.

    They leave out the channels that are not `good`. Behind a spatial matrix S they span what S
    leaves, and turn R into SRSᵀ and N into SNSᵀ.
    """

    def __init__(
        self, levels: Array, good: Array, geometry: Geometry | None, mixing: Array | None = None
    ) -> None:
        self.levels, self.good, self.mixing = levels, good, mixing
        rows = np.flatnonzero(good)
        of_data = of_patterns = np.diag(1 / levels)[rows]
        if mixing is not None:
            left, gains, right = np.linalg.svd(of_data @ mixing * levels, full_matrices=False)
            kept = gains > 1e-6 * gains.max(initial=0)
            of_data = (left[:, kept] / gains[kept]).T @ of_data
            of_patterns = right[kept] / levels
        self.brain = np.zeros(len(of_data))
        """The diagonal of G, which was scaled to a mean of 1 over the primaries."""
        if geometry is not None:
            brain = geometry.brain / np.outer(levels, levels)
            brain /= brain.diagonal()[geometry.primary].mean()
            if mixing is None:
                values, vectors = np.linalg.eigh(brain[np.ix_(rows, rows)])
                of_data = of_patterns = np.zeros_like(of_data)
                of_data[:, rows] = vectors.T / levels[rows]
            else:
                inner = of_patterns * levels
                values, vectors = np.linalg.eigh(inner @ brain @ inner.T)
                of_data, of_patterns = vectors.T @ of_data, vectors.T @ of_patterns
            self.brain = np.maximum(values, 0)
        self.of_data = of_data
        """(dimensions, channels): takes the stage's input here."""
        self.of_patterns = of_patterns
        """(dimensions, channels): takes a pattern at the sensors here."""

    def at_input(self, patterns: Array) -> Array:
        """(channels, k) patterns at the sensors, as they reach the stage."""
        return patterns if self.mixing is None else self.mixing @ patterns

    def leading(self, patterns: Array, gamma: float, least: Array) -> "Subspace":
        """The strongest real directions of (channels, k) patterns, after whitening by R.

        The nth is taken if its power passes `least[n]`.
        """
        scale = 1 / np.sqrt(1 + gamma * self.brain)[:, None]
        whitened = scale * (self.of_patterns @ patterns)
        if whitened.shape[0] < whitened.shape[1]:
            power, vectors = np.linalg.eigh(whitened @ whitened.T)
            weights = whitened.T @ vectors
        else:
            power, weights = np.linalg.eigh(whitened.T @ whitened)
            weights = weights * np.sqrt(np.abs(power))
        kept = np.arange(len(power))[::-1][: len(least)]
        kept = kept[power[kept] > np.maximum(least[: len(kept)], 1e-13 * power.max(initial=0))]
        weights = weights[:, kept] / power[kept]
        directions = scale * (whitened @ weights)
        return Subspace(
            analysis=np.ascontiguousarray(directions.T @ self.of_data),
            synthesis=self.at_input(patterns @ weights),
            noise=(directions**2).sum(axis=0),
            brain=(directions.T * self.brain) @ directions,
        )


@dataclass(frozen=True, eq=False)
class Subspace:
    """A k-dimensional interference subspace.

    `synthesis @ analysis` projects onto it, along what is orthogonal in the metric R⁻¹.
    """

    analysis: Array
    """(k, channels). Brain and sensor noise come out as white, of unit variance."""
    synthesis: Array
    """(channels, k)."""
    noise: Array
    """(k,): how much of that variance is sensor noise."""
    brain: Array | float = 0.0
    """(k, k): G, as the analysis sees it."""


def real_times(matrix: Array, other: Array) -> Array:
    """A real matrix times a complex one, without making the first complex."""
    return (matrix @ np.ascontiguousarray(other).view(float)).view(complex)
