"""Spectral densities, and the noise floor with the bands in which it is read.

The noise floor is the median of a spectrum over a band, and so ignores lines. Each use has its own
band, and each band moves down for a recording that is too slow to hold it:

=============  ==========  ====================================================================
Band           Hz          Why there
=============  ==========  ====================================================================
`sensor_band`  100-200     The sensors' own noise, for FSSSC, the calibration's drift and the
                           viewer: above the brain's rhythms and most interference.
`fault_band`   100-400     The test for a noisy channel. Its window of 0.2 s has a bin every
                           5 Hz, so a steady median needs a wide band.
`unit_band`    20-120      The check of a file's unit. It stays below the low-pass that another
                           program may have applied, and above drift.
`report_band`  20-100      The report: the upper part of the band that is scored, since it tells
                           what noise is left where the brain's signals are.
=============  ==========  ====================================================================

The edges were chosen by judgement. Thresholds rest on them, so moving one changes verdicts.

References
----------
Welch (1967). The use of fast Fourier transform for the estimation of power spectra. IEEE Trans.
Audio Electroacoust. 15, 70-73. doi:10.1109/TAU.1967.1161901
"""

import numpy as np

from ...core.block import Array

Band = tuple[float, float]
"""The lowest and the highest frequency, in Hz. Both belong to the band."""


def sensor_band(rate: float) -> Band:
    return min(100, 0.2 * rate), min(200, 0.4 * rate)


def fault_band(rate: float) -> Band:
    return min(100, 0.2 * rate), min(400, 0.45 * rate)


def unit_band(frequencies: Array) -> Band:
    """For a spectrum at these frequencies. If it is too coarse, all of its lower half but 0 Hz."""
    band_hz = min(20, frequencies[-1] / 5), min(120, frequencies[-1] / 2)
    return band_hz if in_band(frequencies, band_hz).any() else (frequencies[1], frequencies[-1] / 2)


def report_band(scored_hz: Array) -> Band:
    """For the frequencies that are scored, which are those of 2-100 Hz as a rule."""
    return max(scored_hz[0], scored_hz[-1] / 5), scored_hz[-1]


def in_band(frequencies: Array, band_hz: Band) -> Array:
    return (frequencies >= band_hz[0]) & (frequencies <= band_hz[1])


def noise_floor(frequencies: Array, spectra: Array, band_hz: Band, axis: int | None = -1) -> Array:
    """The median within a band of (..., bins) amplitudes or powers. `axis=None` pools them all."""
    return np.median(spectra[..., in_band(frequencies, band_hz)], axis=axis)


def detrend(segments: Array) -> Array:
    """Each row less its least-squares line, as by SciPy's `detrend`, but faster and NaN-safe."""
    ramp = np.arange(segments.shape[-1], dtype=segments.dtype) - (segments.shape[-1] - 1) / 2
    centred = segments - segments.mean(axis=-1, keepdims=True)
    return centred - (centred @ ramp / (ramp @ ramp))[..., None] * ramp


def hann_spectrum(segments: Array, rate: float, symmetric: bool = False) -> Array:
    """The complex (..., bins) spectrum of each (..., samples) segment, in its own precision.

    It is scaled so that its magnitude is the one-sided amplitude density, in the data's unit per
    √Hz. The Hann window is periodic, as for overlapping segments, unless `symmetric`.
    """
    samples = segments.shape[-1]
    window = np.hanning(samples if symmetric else samples + 1)[:samples].astype(segments.dtype)
    window *= np.sqrt(2 / (rate * (window**2).sum()))
    return np.fft.rfft(segments * window)


def amplitude_spectrum(data: Array, rate: float, window_s: float = 1.0) -> tuple[Array, Array]:
    """Frequencies, and Welch's (channels, bins) amplitude density in the data's unit per √Hz."""
    from scipy.signal import welch  # `opmd info` loads this module, and nothing of SciPy.

    size = min(round(window_s * rate), data.shape[-1])
    frequencies, power = welch(data, rate, nperseg=size, detrend="linear")
    return frequencies, np.sqrt(power)
