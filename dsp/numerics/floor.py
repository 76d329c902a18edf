"""The sensors' own noise, measured in data that also hold interference and brain signal.

Spectra are (bins, channels, frames), scaled so that white noise of variance σ² has power σ².
The numbers here were chosen by judgement, and tried on filtered, projected and short data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.block import Array
from .batched import adjoint, power, real_columns, real_times
from .spectra import sensor_band

# Neighbouring Hann windows that overlap by half are not quite independent.
INDEPENDENT_PER_FRAME = 0.95
_QUIET_DIRECTIONS = 16
_MIN_SHAPE = 1e-4
# A low-pass has begun where the power falls to this share within 0.6 of the frequency.
_CUT_OFF = 3e-3
# A direction with less power than this, against a typical one, has been projected out.
_EMPTY = 1e-4


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """The sensors' noise: its power in a channel and bin is `levels² × shape`."""

    levels: Array
    """(channels,) in tesla. A channel that was not measured gets a typical level."""
    shape: Array
    """(bins,), 1 in the band where the levels were read."""
    projected: Array
    """(channels, k): orthonormal directions that the data lack, as after SSP or SSS."""


def noise_edge(dimensions: Array | int, frames: Array | int) -> Array:
    """The largest eigenvalue that unit noise gives: (1 + √(k/m))², by Marchenko and Pastur."""
    return (1 + np.sqrt(dimensions / (INDEPENDENT_PER_FRAME * np.maximum(frames, 1)))) ** 2


def measure_floor(spectra: Array, usable: Array, step_hz: float, rate: float) -> NoiseFloor:
    """Levels and shape from the same spectra, of the channels that are `usable`."""
    spectra = spectra[:, usable].astype(complex)
    typical = np.median(power(spectra, 2), axis=1) + np.finfo(float).tiny
    band = _upper_band(spectra, step_hz, rate)
    passed = real_columns(spectra[1 : band.stop] / np.sqrt(typical[1 : band.stop, None, None]))
    pooled, upper = passed @ passed.T, passed[:, 2 * (band.start - 1) * spectra.shape[2] :]
    empty = _empty_directions(pooled, upper)
    own = _factor_analysis(upper, empty.shape[1])
    own *= np.sqrt(2 * np.median(typical[band]))
    skipped = max(empty.shape[1], len(own) - passed.shape[1] // 2)
    quiet = np.linalg.eigh(pooled / np.outer(own, own))[1][:, skipped:][:, :_QUIET_DIRECTIONS]
    levels, projected = np.full(len(usable), np.median(own)), np.zeros((len(usable), len(empty.T)))
    levels[usable], projected[usable] = own, empty
    return NoiseFloor(levels, _shape(real_times(quiet.T / own, spectra), band), projected)


def _eigenvalues(spectra: Array) -> Array:
    """Those of each bin's cross-spectrum that its frames can fill, rising."""
    narrow = spectra if spectra.shape[1] <= spectra.shape[2] else adjoint(spectra)
    return np.linalg.eigvalsh(narrow @ adjoint(narrow))


def _running_median(values: Array) -> Array:
    return np.median(sliding_window_view(np.pad(values, 4, mode="reflect"), 9), axis=1)


def _upper_band(spectra: Array, step_hz: float, rate: float) -> slice:
    """The bins of `sensor_band`, or the octave below a low-pass if that comes first.

    A low-pass takes all directions down together, while a room's peaks raise only the first few.
    """
    top = min(round(sensor_band(rate)[1] / step_hz), len(spectra) - 1)
    _, channels, frames = spectra.shape
    weak = _eigenvalues(spectra[: top + 1])[:, -1 - min(3 * channels // 5, frames // 2, 24)]
    first = min(round(8 / step_hz), top // 2)
    lowest = np.minimum.accumulate(_running_median(np.abs(weak))[first:])
    earlier = np.maximum(0, (0.6 * np.arange(first, top + 1)).astype(int) - first)
    if len(cut := np.flatnonzero(lowest < _CUT_OFF * lowest[earlier])):
        top = max(2, first + int(earlier[cut[0]]))
    return slice(max(1, top // 2), top + 1)


def _empty_directions(pooled: Array, upper: Array) -> Array:
    """The null space of the data, if there are samples enough to tell."""
    size = np.sqrt(power(upper, 1)) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh(pooled / np.outer(size, size))
    typical = values[-1 - min(len(values) // 2, 24)]
    empty = (values < _EMPTY * typical) & (upper.shape[1] > len(values))
    return np.linalg.qr(vectors[:, empty] / size[:, None])[0]


def _factor_analysis(samples: Array, empty: int) -> Array:
    """(channels,): the deviation of what each channel does not share with the others."""
    channels, count = samples.shape
    covariance = samples @ samples.T / count
    whole = covariance.diagonal() + np.finfo(float).tiny
    own, edge = whole, 1.3 * noise_edge(channels, count // 2)
    for _ in range(12):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(own, own)))
        values, vectors = values[empty:], vectors[:, empty:] ** 2
        noise = values <= edge * np.median(values[-count:])
        # The little that is added holds a channel still if the factors explain all of it.
        step = (vectors[:, noise] @ values[noise] + 1e-3) / (vectors[:, noise].sum(axis=1) + 1e-3)
        own = np.clip(own * step, 1e-6 * whole, None)
        if np.abs(step - 1).max() < 0.02:
            break
    return np.sqrt(own)


def _shape(quiet: Array, band: slice) -> Array:
    """The mean of the lower half of each bin's eigenvalues, smoothed, and scaled to `band`."""
    values = _eigenvalues(quiet)
    shape = _running_median(values[:, : max(1, values.shape[1] // 2)].mean(axis=1))
    reference = np.median(shape[band])
    return np.maximum(shape / reference, _MIN_SHAPE) if reference > 0 else np.ones(len(shape))
