"""Learning G: where the brain is active in each band, by sparse Bayesian learning.

Sources that are seen outside the interference's subspace say what the brain's field must be inside
it, and that part is then kept. The numbers were tuned on simulated worn helmets.

References
----------
Wipf and Nagarajan (2009). A unified Bayesian framework for MEG/EEG source imaging. NeuroImage 44,
947-966. doi:10.1016/j.neuroimage.2008.02.059
"""

import numpy as np

from ....core.block import Array
from ...numerics.batched import power, real_columns, real_times
from .covariance import BrainCovariance, Covariance, Protected
from .settings import USUAL_GAMMA

# The share of G that stays spread evenly, for a source that has yet to begin.
_EVEN_SHARE = 0.15
# The head model's own error, as a share of the brain's power on every channel.
_MODEL_ERROR = 0.02
_MIN_VARIANCE = 1e-3
_FIRST_LEVEL, _MIN_LEVEL = 10.0, 0.1
# While w is learnt, the harmonics count as noise of so many times β, and N counts so many times.
# Leftover interference would else pass for a deep source.
_BLIND_TO_HARMONICS, _BLIND_TO_INTERFERENCE = 100.0, 4.0
# A large array's lead field is cut to the directions that matter.
_MAX_RANK = 128


class LeadField:
    """A whitened lead field L = axes·reduced, scaled to a mean power of 1 on the primaries."""

    def __init__(self, whitened: Array, primaries: int, dimensions: int, harmonics: Array) -> None:
        self.dimensions = dimensions
        """Of the whitened data."""
        self.harmonics = harmonics
        """(field channels, k), orthonormal: where sources are hard to tell from interference."""
        whole = BrainCovariance.of(whitened)
        scale = np.sqrt(max(primaries, 1) / whole.gains.sum()) if len(whole.gains) else 1
        self.axes = whole.axes[:, -_MAX_RANK:]
        self.reduced = (self.axes.T @ whitened * scale).astype(np.float32)
        self.even = BrainCovariance(self.axes, whole.gains[-_MAX_RANK:] * scale**2)
        """G with the same variance for every source."""

    def covariance(self, variances: Array, even_share: float = _EVEN_SHARE) -> BrainCovariance:
        """G = Σ wₖlₖlₖᵀ, with the trace of the even G, and a share of it."""
        scaled = self.reduced * np.sqrt(variances)
        learnt = (scaled @ scaled.T).astype(float)
        learnt *= (1 - even_share) * self.even.gains.sum() / np.trace(learnt)
        gains, vectors = np.linalg.eigh(learnt + even_share * np.diag(self.even.gains))
        return BrainCovariance(self.axes @ vectors, np.maximum(gains, 0))

    def quadratic(self, matrix: Array) -> Array:
        """lᵀMl for each source, from M in the coordinates of `axes`."""
        return np.einsum("rs,rs->s", matrix.astype(np.float32) @ self.reduced, self.reduced)

    def through(self, covariance: Covariance, weights: Array) -> Array:
        """The sum over the bins of weight × Σ⁻¹, in the coordinates of `axes`."""
        protected = covariance.protected
        deflation = covariance.deflation * np.sqrt(weights)[:, None, None]
        deflation = self.axes.T @ real_columns(deflation)
        total = weights.sum() * np.eye(self.axes.shape[1]) - deflation @ deflation.T
        for band in np.unique(protected.band):
            brain, at = protected.brains[band], protected.band == band
            gains, axes = protected.level[at, None] * brain.gains, self.axes.T @ brain.axes
            total -= axes * (weights[at] @ (gains / (1 + gains))) @ axes.T
        return total


class ActiveSources:
    """What is known of the brain: each band's source variances w, and each bin's level β."""

    def __init__(self, bins: int) -> None:
        self.level = np.full(bins, _FIRST_LEVEL)
        self._variances: dict[int, Array] = {}
        self._brains: dict[int, tuple[LeadField, BrainCovariance]] = {}

    def covariance(self, band: int | None, lead: LeadField) -> BrainCovariance:
        """G of a band. It is the even one until something has been learnt."""
        if band is None or band not in self._variances:
            return lead.even
        if band not in self._brains or self._brains[band][0] is not lead:
            self._brains[band] = lead, lead.covariance(self._variances[band])
        return self._brains[band][1]

    def expected(self, band: int, bins: slice, lead: LeadField) -> Protected:
        """I + 2βG: the most that brain and noise are expected to give."""
        return Protected.of(self.covariance(band, lead), 2 * self.level[bins] + _MIN_LEVEL)

    def update(
        self,
        band: int | None,
        bins: slice,
        lead: LeadField,
        spectra: Array,
        frames: Array,
        patterns: Array,
        steps: int,
    ) -> None:
        """Read β from whitened spectra that hold the interference `patterns`, and step w."""
        protected = Protected.of(
            self.covariance(band, lead), protection_of(self.level[bins], USUAL_GAMMA)
        )
        left = Covariance(protected, patterns).wiener(spectra)
        level = brain_level(left, frames, protected.brains[0], lead)
        if band is not None and steps:
            smooth = np.sqrt(_BLIND_TO_HARMONICS * level)[:, None, None] * lead.harmonics
            blind = np.concatenate((np.sqrt(_BLIND_TO_INTERFERENCE) * patterns, smooth), axis=2)
            variances = self._variances.get(band, np.ones(lead.reduced.shape[1], np.float32))
            for _ in range(steps):
                variances = update_variances(variances, lead, spectra, frames, level, blind)
            self._variances[band] = variances
            self._brains.pop(band, None)
            level = brain_level(left, frames, self.covariance(band, lead), lead)
        self.level[bins] = level


def protection_of(level: Array, gamma: float) -> Array:
    """(γ/3)·β, the weight of G in R. It is never nothing, for a source that has yet to begin."""
    return gamma / 3 * (level + _MIN_LEVEL)


def brain_level(left: Array, frames: Array, brain: BrainCovariance, lead: LeadField) -> Array:
    """β(f): the power that the filter leaves above the floor, against that of G.

    It is read beyond the harmonics, where no leftover interference passes for brain.
    """
    harmonics = lead.harmonics
    beyond = power(left, (1, 2)) - power(real_times(harmonics.T, left), (1, 2))
    excess = beyond / frames - (lead.dimensions - harmonics.shape[1])
    seen = brain.gains.sum() - power(harmonics.T @ brain.factor, (0, 1))
    return np.maximum(excess / seen, _MIN_LEVEL)


def update_variances(
    variances: Array, lead: LeadField, spectra: Array, frames: Array, level: Array, blind: Array
) -> Array:
    """One step of wₖ ← wₖ · Σ β lₖᵀΣ⁻¹CΣ⁻¹lₖ / Σ β lₖᵀΣ⁻¹lₖ, over the bins of one band.

    Here Σ = I + βG + BBᴴ, and the (bins, field channels, k) patterns B are `blind`.
    """
    unit = 1 + _MODEL_ERROR * level
    protected = Protected([lead.covariance(variances, 0)], np.zeros(len(level), int), level / unit)
    covariance = Covariance(protected, blind / np.sqrt(unit)[:, None, None])
    weights = level / unit
    weighted = covariance.solve(spectra)
    weighted *= np.sqrt(weights / (unit * frames)).astype(np.float32)[:, None, None]
    seen = real_columns(real_times(lead.axes.T, weighted))
    expected = lead.quadratic(lead.through(covariance, weights))
    ratio = lead.quadratic(seen @ seen.T) / np.maximum(expected, 1e-6 * expected.max())
    variances = variances * np.maximum(ratio, 0)
    sizes = power(lead.reduced, 0)
    return np.maximum(variances * (sizes.sum() / (sizes @ variances + 1e-30)), _MIN_VARIANCE)
