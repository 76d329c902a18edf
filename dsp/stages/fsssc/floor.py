"""The sensors' own noise, against which interference is measured.

Spectra are (bins, channels, frames), scaled so that white noise of variance σ² has power σ².
"""

import numpy as np

from ....core.block import Array
from ...numerics.spectra import sensor_band

# Neighbouring Hann windows that overlap by half are not quite independent.
INDEPENDENT_PER_FRAME = 0.95


def floor_bins(size: int, rate: float) -> slice:
    """The bins at 100-200 Hz, or as high as a slow recording reaches."""
    low_hz, high_hz = sensor_band(rate)
    return slice(round(low_hz * size / rate), round(high_hz * size / rate) + 1)


def noise_levels(spectra: Array, usable: Array) -> Array:
    """(channels,) in tesla, from the floor's bins. An unusable channel gets a typical level."""
    levels = np.sqrt(np.median((np.abs(spectra) ** 2).mean(axis=2), axis=0))
    usable = usable & (levels > 0)
    typical = np.median(levels[usable]) if usable.any() else 1e-15
    return np.where(usable, levels, typical)


def eigenvalues(frames: Array) -> Array:
    """The non-zero eigenvalues, rising, of the cross-spectrum of (channels, frames)."""
    narrow = frames if frames.shape[0] <= frames.shape[1] else frames.T
    return np.linalg.eigvalsh(narrow @ narrow.conj().T) / frames.shape[1]


def floor_shape(values: Array, band: slice) -> Array:
    """(bins,): the floor's power relative to `band`, from (bins, k) rising eigenvalues."""
    lower = values[:, : max(1, values.shape[1] // 2)].mean(axis=1)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(lower, 4, mode="reflect"), 9)
    shape = np.median(around, axis=1)
    reference = np.median(shape[band])
    # Data that was projected or low-passed before it reached us has no floor in places.
    return np.maximum(shape / reference, 1e-3) if reference > 1e-6 else np.ones(len(shape))


def noise_edge(channels: int, frames: int) -> float:
    """The largest eigenvalue that unit noise gives (Marchenko and Pastur)."""
    return (1 + np.sqrt(channels / (INDEPENDENT_PER_FRAME * frames))) ** 2
