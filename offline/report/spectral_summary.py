"""Spectra and averages of a recording of any length, in bounded memory. Fields are in fT."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ...core.block import Array
from ...dsp.metrics import BAND_HZ
from ...dsp.numerics.regression import band_pass
from ...dsp.numerics.spectra import detrend, hann_spectrum, in_band, noise_floor, report_band
from .data import ReportData

_TOP_HZ = 500.0
_COLUMNS = 300
_EPOCH_S, _PADDING_S = (-0.1, 0.4), 0.4
EVOKED_BAND_HZ = (2.0, 45.0)
_MIN_TRIALS = 3


@dataclass(frozen=True, eq=False)
class SpectralSummary:
    """The spectra, spectrogram and covariance of the primaries, for each recording of a report.

    What was never good is NaN.
    """

    frequencies: Array
    power: Array
    """(recordings, primaries, bins) in fT²/Hz."""
    spectrogram: Array
    """(recordings, bins, columns): the mean power of the good primaries over the whole time."""
    covariance: Array
    """(recordings, primaries, primaries) in fT², within `BAND_HZ`."""

    @property
    def measured(self) -> Array:
        """(primaries,) of bool."""
        return (self.power.sum(axis=2) > 0).all(axis=0)

    @property
    def band(self) -> Array:
        """(bins,) of bool: `BAND_HZ`, or all there is of a recording that misses it."""
        within = in_band(self.frequencies, BAND_HZ)
        return within if within.any() else self.frequencies > 0

    @property
    def floor(self) -> Array:
        """(recordings, primaries) in fT/√Hz: the median over 20-100 Hz, which ignores lines."""
        band_hz = report_band(self.frequencies[self.band])
        return np.sqrt(noise_floor(self.frequencies, self.power, band_hz))

    @property
    def typical(self) -> Array:
        """(recordings, bins) in fT/√Hz: the RMS over the primaries."""
        return np.sqrt(self.power[:, self.measured].mean(axis=1))


def summarize_spectra(report: ReportData, progress: Callable[[float], None]) -> SpectralSummary:
    """Welch's method, leaving each channel out of the windows in which it was bad."""
    segments, rate = report.segments(), report.rate
    size = max(16, min(round(2 * rate), max(b - a for a, b in segments) // 2))
    starts = [at for a, b in segments for at in range(a, b - size + 1, size // 2)]
    bins_hz = np.fft.rfftfreq(size, 1 / rate)
    bins_hz = bins_hz[: max(8, np.count_nonzero(bins_hz <= _TOP_HZ))]
    band = in_band(bins_hz, BAND_HZ)

    recordings, channels = len(report.recordings), len(report.layout)
    columns = min(_COLUMNS, max(1, (report.stop - report.first) // (size // 2) - 1))
    power, counts = np.zeros((recordings, channels, len(bins_hz))), np.zeros(channels)
    spectrogram, filled = np.zeros((recordings, len(bins_hz), columns)), np.zeros(columns)
    covariance = np.zeros((recordings, channels, channels))
    for done, start in enumerate(starts):
        data, good = report.read(start, start + size), report.good(start, start + size)
        spectra = hann_spectrum(detrend(data), rate)[:, :, : len(bins_hz)]
        squares = np.abs(spectra) ** 2
        power += squares
        counts += good
        column = int(columns * report.seconds(start + size // 2) / report.duration_s)
        spectrogram[:, :, column] += squares.sum(axis=1)
        filled[column] += good.sum()
        within = spectra[:, :, band]
        parts = np.concatenate((np.real(within), np.imag(within)), axis=2)
        covariance += parts @ parts.swapaxes(1, 2) * bins_hz[1]
        progress(done / len(starts))
    with np.errstate(invalid="ignore"):
        covariance /= np.sqrt(np.outer(counts, counts))
        return SpectralSummary(bins_hz, power / counts[:, None], spectrogram / filled, covariance)


@dataclass(frozen=True, eq=False)
class TrialAverage:
    """The evoked field for one trigger code, in fT, band-passed and less its baseline."""

    times: Array
    """Seconds from the trigger."""
    average: Array
    """(recordings, primaries, times); NaN for a channel that was good in under half the trials."""
    trials: int


def average_trials(report: ReportData, onsets: list[int]) -> TrialAverage | None:
    """None if too few trials lie clear of the gaps and the ends."""
    rate = report.rate
    before = round((_PADDING_S - _EPOCH_S[0]) * rate)
    after = round((_EPOCH_S[1] + _PADDING_S) * rate)
    segments = report.segments()
    onsets = [at for at in onsets if any(a + before <= at <= b - after for a, b in segments)]
    if len(onsets) < _MIN_TRIALS or rate <= 2.5 * EVOKED_BAND_HZ[1]:
        return None
    total = sum(report.read(at - before, at + after) for at in onsets)
    counts = np.sum([report.good(at - before, at + after) for at in onsets], axis=0)
    average = band_pass(np.asarray(total), rate, EVOKED_BAND_HZ, order=4)
    average /= np.where(2 * counts > len(onsets), counts, np.nan)[:, None]
    times = np.arange(-before, after) / rate
    shown = (times >= _EPOCH_S[0]) & (times <= _EPOCH_S[1])
    average = average[:, :, shown] - average[:, :, shown & (times < 0)].mean(axis=2, keepdims=True)
    return TrialAverage(times[shown], average, len(onsets)) if np.isfinite(average).any() else None


def find_lines(bins_hz: Array, amplitude: Array, above: float = 3.0) -> list[tuple[float, float]]:
    """(Hz, height over the floor nearby) of the peaks of one spectrum, the highest first."""
    size = 2 * max(5, round(8 / bins_hz[1])) + 1  # The floor is the median within 8 Hz.
    nearby = scipy.ndimage.median_filter(amplitude, size=size, mode="nearest")
    height = amplitude / np.maximum(nearby, 1e-30)
    found = scipy.signal.find_peaks(height, height=above, distance=max(1, round(3 / bins_hz[1])))[0]
    lines = [(float(bins_hz[at]), float(height[at])) for at in found if bins_hz[at] >= BAND_HZ[0]]
    return sorted(lines, key=lambda line: -line[1])
