"""Measures of a window of raw data. Arrays are (samples, channels)."""

import numpy as np

from ...core.block import Array
from ..geometry.smooth_fields import fit_up_to_signs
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
# The share of a pattern's size that a distant source's field may leave unexplained. Sensor errors
# leave under 0.1, and references that stayed behind a worn helmet under 0.2.
_MAX_FIELD_MISFIT = 0.25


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
        if not stays or len(levels := np.unique(values[:, column])) <= _COARSE_LEVELS:
            continue
        # One step of the converter is no speed: it is how a smooth peak is digitised.
        speed = max(_MIN_RAIL_SPEED * usual_step[column], 1.5 * np.diff(levels).min())
        if (steps[on[1:] != on[:-1]] > speed).sum() >= _MIN_RAIL_CROSSINGS:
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


def is_field(pattern: Array, smooth_fields: Array) -> bool:
    """Whether a distant source could make this pattern, even if some channels are inverted."""
    basis = np.linalg.qr(smooth_fields)[0]
    fitted, signs = fit_up_to_signs(basis, pattern)
    misfit = np.linalg.norm(signs * pattern - fitted) / np.linalg.norm(pattern)
    return bool(misfit < _MAX_FIELD_MISFIT)
