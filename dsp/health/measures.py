"""Measures of a window of raw data. Arrays are (samples, channels)."""

import numpy as np

from ...core.block import Array
from ..numerics.spectra import fault_band, hann_spectrum, in_band

# An unknown rail. So many samples of a window lie at its extreme, and so many steps lead to it or
# from it at speed: twice in and twice out.
_MIN_RAIL_SAMPLES, _MIN_RAIL_CROSSINGS = 8, 4
# As shares of the channel's usual step: how near is "at the extreme", and how fast is "at speed".
_RAIL_TOLERANCE, _MIN_RAIL_SPEED = 0.005, 0.1
# With no more distinct values than this in a window, a healthy signal repeats its extreme too.
_COARSE_LEVELS = 16
# The phase locking between two channels, over the bins, above which they see the same field.
# Independent noise gives about 1/√bins, which is 0.13 at 1 kHz.
_SHARED_COHERENCE = 0.75


def lower_median(values: Array) -> Array:
    """Along the last axis. Of two channels, the quieter one sets the standard."""
    middle = (values.shape[-1] - 1) // 2
    return np.partition(values, middle)[..., middle]


def find_rails(values: Array, usual_step: Array) -> tuple[Array, Array]:
    """The levels (low, high) at which each channel is clipped; infinite where it is not.

    A rail is an extreme that the signal runs into at speed, more than once, and then keeps to
    within the converter's noise.
    """
    high = _upper_rail(values, usual_step)
    return -_upper_rail(-values, usual_step), high


def _upper_rail(values: Array, usual_step: Array) -> Array:
    tolerance = _RAIL_TOLERANCE * usual_step
    level = values.max(axis=0) - tolerance
    touching = values > level
    rail = np.full_like(level, np.inf)
    for column in np.flatnonzero(touching.sum(axis=0, dtype=np.int32) >= _MIN_RAIL_SAMPLES):
        on, steps = touching[:, column], np.abs(np.diff(values[:, column]))
        stays = (on[2:] & on[1:-1] & on[:-2]).any()
        crossings = (steps[on[1:] != on[:-1]] > _MIN_RAIL_SPEED * usual_step[column]).sum()
        finely_digitised = len(np.unique(values[:, column])) > _COARSE_LEVELS
        if stays and crossings >= _MIN_RAIL_CROSSINGS and finely_digitised:
            rail[column] = level[column] - tolerance[column]
    return rail


def fault_spectra(values: Array, rate: float) -> Array:
    """Complex (channels, bins) per √Hz, within the band in which a noisy channel is sought."""
    within = in_band(np.fft.rfftfreq(len(values), 1 / rate), fault_band(rate))
    return hann_spectrum((values - values[0]).T, rate, symmetric=True)[:, within]


def is_shared(spectra: Array, row: int) -> bool:
    """Whether another channel sees what fills this one's band: then it is a field, not a fault."""
    phases = np.exp(1j * np.angle(spectra))
    coherence = np.abs(phases @ phases[row].conj()) / spectra.shape[1]
    coherence[row] = 0
    return bool(np.nanmax(coherence) > _SHARED_COHERENCE)
