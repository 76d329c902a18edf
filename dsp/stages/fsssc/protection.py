"""Letting the protection γ follow the brain's own spectrum."""

import numpy as np

from ....core.block import Array
from .components import Components
from .sliding import SlidingSpectra
from .whitening import Whitening
from .windowed import BinWeights

# The brain's power on a channel, over the sensors' noise, from which γ grows in proportion.
_LOUD_BRAIN = 1.5
_MOST_DOUBLINGS = 5


class Protection:
    """The adaptation of γ, bin by bin, to the brain's own spectrum.

    Measures what the filter leaves on the primaries, up to the bin `top`.
    """

    def __init__(self, frames: SlidingSpectra, primary: Array, gamma: float, top: int) -> None:
        self._frames, self._primary = frames, primary
        self._gamma = np.full(top, gamma)
        self._power = np.zeros((len(frames.valid), top))
        self._count = 0
        self._doublings = np.full(top, np.inf)
        self._calibrated: tuple[Whitening, BinWeights] | None = None

    def doublings(self, whitening: Whitening, live: Components) -> Array:
        """For each bin, how often γ doubles. It moves only for a change of a whole doubling."""
        frames, space, top = self._frames, whitening.space, len(self._gamma)
        weights = self._weights(whitening, live.where(live.bins < top))
        counted = self._primary & space.good
        scale = counted / (space.levels**2 * max(1, counted.sum()))
        for slot in frames.slots_since(self._count):
            spectrum = frames.spectra[:top, slot].T
            left = spectrum - weights.interference(spectrum.copy()) if weights else spectrum
            self._power[slot] = scale @ np.abs(left) ** 2 / whitening.shape[:top]
        self._count = frames.count
        brain = np.maximum(self._power[: frames.filled].mean(axis=0) - 1, _LOUD_BRAIN)
        wanted = np.minimum(np.log2(brain / _LOUD_BRAIN), _MOST_DOUBLINGS)
        moved = np.abs(wanted - self._doublings) >= 1
        self._doublings[moved] = wanted[moved].round()
        return self._doublings.astype(np.int8)

    def _weights(self, whitening: Whitening, live: Components) -> BinWeights:
        if not len(live) and self._calibrated and self._calibrated[0] is whitening:
            return self._calibrated[1]
        known = whitening.components.where(whitening.components.bins < len(self._gamma))
        weights = BinWeights(known + live, whitening.space, self._gamma, project=False)
        self._calibrated = None if len(live) else (whitening, weights)
        return weights
