"""FSSSC in sliding windows: W(f) = R(R + N)⁻¹ = I - A(AᴴR⁻¹A + I)⁻¹AᴴR⁻¹, with N = AAᴴ."""

import numpy as np

from ....core.block import Array
from .components import Components
from .prior import Space, real_times


class BinWeights:
    """The factors of I - W(f), for the bins that hold interference."""

    def __init__(self, components: Components, space: Space, gamma: Array, project: bool) -> None:
        """`gamma` is given for each bin. With `project`, N is infinite: the paper's Eq. 5."""
        patterns = real_times(space.of_patterns, components.patterns.T).T
        weighted = patterns.conj() / (1 + gamma[components.bins, None] * space.brain)
        for _, rows in components.groups():
            inner = weighted[rows] @ patterns[rows].T
            if project:
                weighted[rows] = np.linalg.pinv(inner, rcond=1e-13, hermitian=True) @ weighted[rows]
            else:
                weighted[rows] = np.linalg.solve(inner + np.eye(len(inner)), weighted[rows])
        self._analysis = real_times(space.of_data.T, weighted.T)
        self._synthesis = np.ascontiguousarray(space.at_input(components.patterns.T))
        self._bins = components.bins
        self._active, self._starts = np.unique(components.bins, return_index=True)

    def __bool__(self) -> bool:
        return bool(len(self._bins))

    def interference(self, spectrum: Array) -> Array:
        """Replace a (channels, bins) spectrum by the part of it that is to be removed."""
        amounts = np.einsum("ck,ck->k", self._analysis, spectrum[:, self._bins])
        spectrum[:] = 0
        spectrum[:, self._active] = np.add.reduceat(self._synthesis * amounts, self._starts, axis=1)
        return spectrum

    def removed(self, position: float, patterns: Array) -> Array:
        """What is taken from (channels, k) patterns of a steady tone, at a position in bins.

        The tone reaches its neighbouring bins through the Hann window, on the way in and out.
        """
        offset = self._bins - position
        near = np.abs(offset) < 4
        lobe = np.sinc(offset[near]) + (np.sinc(offset[near] - 1) + np.sinc(offset[near] + 1)) / 2
        return (self._synthesis[:, near] * lobe**2 / 1.5) @ (self._analysis[:, near].T @ patterns)
