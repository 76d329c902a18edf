"""Least squares for regressors that are nearly collinear, and the making of regressors."""

import numpy as np
import scipy

from ...core.block import Array


def products(one: Array, other: Array) -> Array:
    """Re(one·otherᴴ): from rows of spectra, their covariance within those bins."""
    return np.real(one @ other.conj().T)


def regress(cross: Array, gram: Array, ridge: float) -> Array:
    """(targets, regressors) weights, from that cross-covariance and the regressors' own.

    `ridge` is relative to each regressor's variance, so their units do not matter.
    """
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    gains = np.where(values > 1e-14, 1 / (np.maximum(values, 1e-14) + ridge), 0)
    return (cross * scale) @ (vectors * gains) @ vectors.T * scale


def shifted(data: Array, taps: int) -> Array:
    """(rows × taps, samples - taps + 1): each row at each shift, the earliest first."""
    samples = data.shape[1] - taps + 1
    return np.lib.stride_tricks.sliding_window_view(data, samples, axis=1).reshape(-1, samples)


def shifted_patterns(patterns: Array, cycles: Array) -> Array:
    """What `shifted` makes of (rows, k) patterns of a sine, for shifts given in its cycles."""
    phases = np.exp(2j * np.pi * cycles)[:, None]
    return (patterns[:, None] * phases).reshape(-1, patterns.shape[1])


def band_pass(data: Array, rate: float, band_hz: tuple[float, float], order: int = 2) -> Array:
    """A zero-phase Butterworth filter, for a whole array."""
    edges = band_hz[0], min(band_hz[1], 0.499 * rate)
    sections = scipy.signal.butter(order, edges, "bandpass", fs=rate, output="sos")
    return scipy.signal.sosfiltfilt(sections, data, padlen=min(data.shape[1] - 1, 6 * order + 3))
