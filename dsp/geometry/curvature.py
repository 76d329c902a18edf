"""The correction of the sensors' curvature, which a moving head brings out.

To second order, a channel's error is a fixed mixture of the six products of the field's components
at its cell. That field is read from the array itself, as the eight harmonics h of the raw samples.
So the error is K·(h ⊗ h), with six free numbers in each row of K, and it needs no tracker.

References
----------
Borna et al. (2022). Cross-axis projection error in optically pumped magnetometers and its
implication for magnetoencephalography systems. NeuroImage 247. doi:10.1016/j.neuroimage.2021.118818
"""

import numpy as np

from ...core.block import Array
from ..numerics.batched import adjoint, power, real_times
from ..numerics.floor import INDEPENDENT_PER_FRAME
from .helmet import Helmet, tangents

_PAIRS = np.triu_indices(8)
PRODUCTS = len(_PAIRS[0])
FITTED_HZ = (1.0, 65.0)
"""Movement's products with itself lie at the low end, and those with the mains at the high."""
# By chance the evidence came to 0.8 to 1.1 times its expectation, on simulated linear sensors.
_STEPS, _CHANCE_MARGIN = 2, 2.0
_FIELD_UNIT = 1e-9
# The expected weights, in tesla per nT². The two products across the axis follow from a resonance
# about 15 nT wide. The others are small in theory.
_EXPECTED = np.array([1, 1, 0.2, 0.2, 0.2, 0.2]) * _FIELD_UNIT / 15


def harmonic_readout(helmet: Helmet, good: Array) -> Array:
    """(8, field channels): the matrix that reads h, in nT, from the good primaries."""
    harmonics = np.einsum("ca,cak->ck", helmet.orientations, helmet.vector_harmonics)
    return np.linalg.pinv(harmonics * (good & helmet.primary)[:, None], 1e-2) / _FIELD_UNIT


def products(harmonics: Array) -> Array:
    """h ⊗ h: (products, samples) from (8, samples)."""
    return harmonics[_PAIRS[0]] * harmonics[_PAIRS[1]]


class CurvatureFit:
    """The running ridge regression of each channel on its own six products."""

    def __init__(self, helmet: Helmet) -> None:
        self._helmet = helmet
        across, other = tangents(helmet.orientations)
        u, v, w = (
            np.einsum("ca,cak->ck", t, helmet.vector_harmonics)
            for t in (across, other, helmet.orientations)
        )

        def times(first: Array, second: Array) -> Array:
            outer = first[:, :, None] * second[:, None]
            return (outer + np.triu(outer.swapaxes(1, 2), 1))[:, *_PAIRS]

        uu, vv = times(u, u), times(v, v)
        local = (times(u, v), (uu - vv) / 2, (uu + vv) / 2, times(u, w), times(v, w), times(w, w))
        self._local = np.stack(local, axis=1) * _EXPECTED[:, None] * helmet.primary[:, None, None]
        """(field channels, 6, products)."""

        self._curvature = np.zeros((len(helmet.primary), PRODUCTS))

    def solve(self, spectra: Array, products: Array, good: Array, levels: Array) -> Array:
        """K, from the (bins, rows, frames) spectra of the field channels and of the products.

        A frame of zeros does not count. In each bin the harmonics' own courses are regressed out,
        since a sensor's linear errors follow those.
        """
        readout = harmonic_readout(self._helmet, good)
        spectra, products = spectra.astype(complex), products.astype(complex)
        free = INDEPENDENT_PER_FRAME * spectra.any(axis=1).sum(axis=1) - len(readout)
        if free.max() < 2:
            return 0 * self._curvature
        for _ in range(_STEPS):
            linearised = spectra - real_times(self._curvature, products)
            courses = np.linalg.qr(adjoint(real_times(readout, linearised)))[0]
            rest, regressors = (x - x @ courses @ adjoint(courses) for x in (linearised, products))
            variance = np.maximum(power(rest, 2) / np.maximum(free, 1)[:, None], levels**2)
            weights = good * (free >= 2)[:, None] / variance
            gram = np.tensordot(weights.T, np.real(regressors @ adjoint(regressors)), 1)
            right = np.einsum("fc,fcp->cp", weights, np.real(rest @ adjoint(regressors)))
            right = self._local @ (right[..., None] + gram @ self._curvature[..., None])
            normal = self._local @ gram @ self._local.swapaxes(1, 2)
            self._curvature = (_ridge(normal, right).swapaxes(1, 2) @ self._local)[:, 0]
        return self._curvature


def _ridge(normal: Array, right: Array) -> Array:
    """The (channels, 6, 1) weights under a prior whose one variance, at most 1, the data choose.

    So the weights are zero unless the array as a whole shows curvature beyond chance.
    """
    gains, axes = np.linalg.eigh(normal)
    gains, along = np.maximum(gains[..., None], 0), axes.swapaxes(1, 2) @ right
    seen, chance = (along**2 / (1 + gains)).sum(), (gains / (1 + gains)).sum()
    prior = np.clip(
        (seen - _CHANCE_MARGIN * chance) / ((gains**2 / (1 + gains)).sum() + 1e-30), 0, 1
    )
    return axes @ (along * prior / (1 + prior * gains))
