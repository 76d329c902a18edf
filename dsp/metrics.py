"""Scores of a cleaning. Error and distortion belong together: zeros would shield perfectly.

Arrays are (channels, samples). y is the cleaned data, s the brain's field and w the sensors' noise.

References
----------
Xiang et al. (2022). Spatial and frequency specific artifact reduction in optically pumped
magnetometer recordings. J. Integr. Neurosci. 21, 145. doi:10.31083/j.jin2105145
"""

import numpy as np

from ..core.block import Array
from .numerics.spectra import Band, amplitude_spectrum, in_band

BAND_HZ = (2.0, 100.0)
SETTLING_S = 20.0


def band_norm(data: Array, rate: float, band_hz: Band = BAND_HZ) -> float:
    """The Frobenius norm of the part of (channels, samples) that lies within a band."""
    samples = data.shape[-1]
    # Without a taper at the ends, the drift below the band would leak into it.
    edge = max(1, min(round(rate), samples // 4))
    ramp = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / edge) ** 2
    taper = np.concatenate((ramp, np.ones(samples - 2 * edge), ramp[::-1]))
    within = in_band(np.fft.rfftfreq(samples, 1 / rate), band_hz)
    power = sum(
        np.linalg.norm(np.fft.rfft((row - row.mean()) * taper)[within]) ** 2
        for row in np.atleast_2d(data)
    )
    return float(np.sqrt(2 * power / (taper**2).sum()))


def error(
    cleaned: Array, brain: Array, noise: Array, rate: float, band_hz: Band = BAND_HZ
) -> float:
    """‖y − s‖ / ‖w‖. At 1 nothing is left but the sensors' own noise."""
    return band_norm(cleaned - brain, rate, band_hz) / band_norm(noise, rate, band_hz)


def distortion(
    cleaned: Array, flipped: Array, brain: Array, rate: float, band_hz: Band = BAND_HZ
) -> float:
    """‖(y₊ − y₋)/2 − s‖ / ‖s‖, from two runs with +s and −s on the same noise."""
    passed = (cleaned - flipped) / 2
    return band_norm(passed - brain, rate, band_hz) / band_norm(brain, rate, band_hz)


def shielding_factor(raw: Array, cleaned: Array, rate: float, band_hz: Band = BAND_HZ) -> float:
    """‖raw‖ / ‖cleaned‖ within a band (Xiang 2022)."""
    residual = band_norm(cleaned, rate, band_hz)
    return band_norm(raw, rate, band_hz) / residual if residual else np.inf


def line_shielding(raw: Array, cleaned: Array, rate: float, band_hz: Band) -> float:
    """The shielding factor in the 1 Hz bin, within a band, where the raw data peaks."""
    frequencies, before = amplitude_spectrum(np.atleast_2d(raw), rate)
    after = amplitude_spectrum(np.atleast_2d(cleaned), rate)[1]
    before, after = np.linalg.norm(before, axis=0), np.linalg.norm(after, axis=0)
    peak = np.argmax(before * in_band(frequencies, band_hz))
    return float(before[peak] / after[peak])
