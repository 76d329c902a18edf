"""What stands out in the sliding spectra once brain, noise and the known room are allowed for."""

import numpy as np

from ....core.block import Array
from .components import Components
from .covariance import Covariance
from .prior import Space, real_times
from .sliding import SlidingSpectra


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)


class Whitening:
    """Each bin's (frames, frames) Gram matrix in the metric Σ⁻¹, for Σ = R + N.

    It has the eigenvalues of the whitened cross-spectrum, at a size that does not grow with the
    channels, and a new frame changes only one row and column of it.
    """

    def __init__(
        self, space: Space, shape: Array, known: Components, gamma: float, slots: int
    ) -> None:
        self.space, self.shape = space, shape
        self.gram = np.zeros((len(shape), slots, slots), complex)
        self._leading = np.zeros((len(shape), slots, 1), complex)
        self._count = 0
        self._prior = 1 + gamma * space.brain
        self._inverse_prior = (space.of_data.T / self._prior) @ space.of_data
        self.components = known = known.where(known.bins < len(shape))
        seen = real_times(space.of_patterns, known.patterns.T)
        self._at_sensors = {at: known.patterns[rows].T for at, rows in known.groups()}
        self._known = {at: seen[:, rows] for at, rows in known.groups()}
        self._deflations = {
            at: real_times(space.of_data.T, Covariance(self._prior, factor).deflation)
            for at, factor in self._known.items()
        }

    def known(self, at: int) -> Array:
        """(dimensions, k): the factor of N in one bin."""
        return self._known.get(at, np.zeros((len(self._prior), 0), complex))

    def update(self, frames: SlidingSpectra) -> None:
        fresh, self._count = frames.slots_since(self._count), frames.count
        for some in np.array_split(fresh, max(1, len(fresh) // 4)):
            new = frames.spectra[:, some].transpose(2, 0, 1)
            solved = real_times(self._inverse_prior, new.reshape(len(new), -1)).reshape(new.shape)
            for at, deflation in self._deflations.items():
                solved[:, at] -= deflation @ (deflation.conj().T @ new[:, at])
            solved = np.ascontiguousarray(solved.transpose(1, 0, 2)).conj()
            products = frames.spectra @ solved / self.shape[:, None, None]
            self.gram[:, :, some] = products.conj()
            self.gram[:, some] = products.transpose(0, 2, 1)

    def loud_bins(self, threshold: float) -> Array:
        """The bins whose largest eigenvalue may pass `threshold`, by power iteration."""
        strongest = np.real(self.gram.diagonal(axis1=1, axis2=2)).argmax(axis=1)
        vector = _unit(self.gram[np.arange(len(self.gram)), :, strongest, None])
        # The last update's vector has already converged on whatever was there then.
        vector = vector / 4 + self._leading
        for _ in range(3):
            vector = self.gram @ _unit(vector)
        self._leading = _unit(vector)
        return np.flatnonzero(np.linalg.norm(vector, axis=(1, 2)) > 0.8 * threshold)

    def without_known(self, at: int, patterns: Array, power: Array, frames: int) -> Array:
        """Take from (channels, k) patterns what chance correlation with N has put into them.

        Chance adds about 1/√frames of each known pattern. A component that is strong itself, by
        its whitened `power`, may well resemble them by that much, and keeps it.
        """
        if at not in self._known:
            return patterns
        weighted = self._known[at].conj().T / self._prior
        strengths, axes = np.linalg.eigh(weighted @ self._known[at])
        along = axes.conj().T @ weighted @ real_times(self.space.of_patterns, patterns)
        amounts = along / (strengths[:, None] + frames * power)
        amounts /= np.maximum(1, np.abs(amounts) * np.sqrt(frames) / 3)
        return patterns - self._at_sensors[at] @ (axes @ amounts)
