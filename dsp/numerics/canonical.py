"""Canonical correlation between two sets of waveforms, each as (rows, samples)."""

import numpy as np

from ...core.block import Array


def waveforms(data: Array) -> Array:
    """Orthonormal rows that span the rows of `data`."""
    values, vectors = np.linalg.eigh(data @ data.T)
    kept = values > 1e-13 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ data


def shared_waveforms(one: Array, other: Array, correlation: float) -> Array:
    """The mixtures of `other` that correlate this well with `one`. All have orthonormal rows."""
    _, correlations, mixing = np.linalg.svd(one @ other.T, full_matrices=False)
    return mixing[correlations >= correlation] @ other


def chance_correlation(rows: int, other: Array) -> float:
    """The most that so many unrelated waveforms correlate with the orthonormal rows of `other`.

    It is the edge of Wachter's law, for as many independent samples as the bandwidth of `other`
    allows. So it also holds for data that were filtered.

    References
    ----------
    Wachter (1980). The limiting empirical measure of multiple discriminant ratios. Ann. Statist. 8,
    937-957. doi:10.1214/aos/1176345134
    """
    if not len(other):
        return 0.0
    power = (np.abs(np.fft.rfft(other)) ** 2).sum(axis=0)
    samples = 2 * power.sum() ** 2 / (power**2).sum()
    p, q = rows / samples, len(other) / samples
    return 1.0 if p + q >= 1 else float(np.sqrt(p * (1 - q)) + np.sqrt(q * (1 - p)))
