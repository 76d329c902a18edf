"""Spectra and averages of a recording of any length, in bounded memory. Fields are in fT."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...dsp.metrics import BAND_HZ
from .data import ReportData

_TOP_HZ = 500.0
_COLUMNS = 300
_EPOCH_S, _PADDING_S = (-0.1, 0.4), 0.4
EVOKED_BAND_HZ = (2.0, 45.0)
_MIN_TRIALS = 3


@dataclass(frozen=True, eq=False)
class SpectralSummary:
    """The first axis of each array runs over the recordings. What was never good is NaN."""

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
        within = (self.frequencies >= BAND_HZ[0]) & (self.frequencies <= BAND_HZ[1])
        return within if within.any() else self.frequencies > 0

    @property
    def floor(self) -> Array:
        """(recordings, primaries) in fT/√Hz: the median over 20-100 Hz, which ignores lines."""
        upper = self.band & (self.frequencies >= self.frequencies[self.band].max() / 5)
        return np.sqrt(np.median(self.power[:, :, upper], axis=2))

    @property
    def typical(self) -> Array:
        """(recordings, bins) in fT/√Hz: the RMS over the primaries."""
        return np.sqrt(self.power[:, self.measured].mean(axis=1))


def summarize_spectra(report: ReportData, progress: Callable[[float], None]) -> SpectralSummary:
    """Welch's method, leaving each channel out of the windows in which it was bad."""
    segments, rate = report.segments(), report.rate
    size = max(16, min(round(2 * rate), max(b - a for a, b in segments) // 2))
    starts = [at for a, b in segments for at in range(a, b - size + 1, size // 2)]
    taper = np.hanning(size + 1)[:-1]
    taper *= np.sqrt(2 / (rate * (taper**2).sum()))
    hz = np.fft.rfftfreq(size, 1 / rate)
    hz = hz[: max(8, np.count_nonzero(hz <= _TOP_HZ))]
    band = (hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1])
    ramp = np.linspace(-1, 1, size)
    trends = np.linalg.qr(np.column_stack((np.ones(size), ramp)))[0]

    recordings, channels = len(report.recordings), len(report.layout)
    columns = min(_COLUMNS, max(1, (report.stop - report.first) // (size // 2) - 1))
    power, counts = np.zeros((recordings, channels, len(hz))), np.zeros(channels)
    spectrogram, filled = np.zeros((recordings, len(hz), columns)), np.zeros(columns)
    covariance = np.zeros((recordings, channels, channels))
    for done, start in enumerate(starts):
        data, good = report.read(start, start + size), report.good(start, start + size)
        spectra = np.fft.rfft((data - data @ trends @ trends.T) * taper)[:, :, : len(hz)]
        squares = spectra.real**2 + spectra.imag**2
        power += squares
        counts += good
        column = int(columns * report.seconds(start + size // 2) / report.duration_s)
        spectrogram[:, :, column] += squares.sum(axis=1)
        filled[column] += good.sum()
        parts = np.concatenate((spectra[:, :, band].real, spectra[:, :, band].imag), axis=2)
        covariance += parts @ parts.swapaxes(1, 2) * hz[1]
        progress(done / len(starts))
    with np.errstate(invalid="ignore"):
        covariance /= np.sqrt(np.outer(counts, counts))
        return SpectralSummary(hz, power / counts[:, None], spectrogram / filled, covariance)


@dataclass(frozen=True, eq=False)
class TrialAverage:
    times: Array
    average: Array
    """(recordings, primaries, times); NaN for a channel that was good in under half the trials."""
    trials: int


def average_trials(report: ReportData, onsets: list[int]) -> TrialAverage | None:
    """None if too few trials lie clear of the gaps and the ends."""
    from scipy.signal import butter, sosfiltfilt

    rate = report.rate
    before, after = (
        round((_PADDING_S - _EPOCH_S[0]) * rate),
        round((_EPOCH_S[1] + _PADDING_S) * rate),
    )
    segments = report.segments()
    onsets = [at for at in onsets if any(a + before <= at <= b - after for a, b in segments)]
    if len(onsets) < _MIN_TRIALS or rate <= 2.5 * EVOKED_BAND_HZ[1]:
        return None
    total = sum(report.read(at - before, at + after) for at in onsets)
    counts = np.sum([report.good(at - before, at + after) for at in onsets], axis=0)
    average = sosfiltfilt(butter(4, EVOKED_BAND_HZ, "bandpass", fs=rate, output="sos"), total)
    average /= np.where(2 * counts > len(onsets), counts, np.nan)[:, None]
    times = np.arange(-before, after) / rate
    shown = (times >= _EPOCH_S[0]) & (times <= _EPOCH_S[1])
    average = average[:, :, shown] - average[:, :, shown & (times < 0)].mean(axis=2, keepdims=True)
    return TrialAverage(times[shown], average, len(onsets)) if np.isfinite(average).any() else None


def find_lines(hz: Array, amplitude: Array, above: float = 3.0) -> list[tuple[float, float]]:
    """(Hz, height over the floor nearby) of the peaks of one spectrum, the highest first."""
    from scipy.ndimage import median_filter
    from scipy.signal import find_peaks

    nearby = median_filter(amplitude, size=2 * max(5, round(8 / hz[1])) + 1, mode="nearest")
    height = amplitude / np.maximum(nearby, 1e-30)
    found = find_peaks(height, height=above, distance=max(1, round(3 / hz[1])))[0]
    lines = [(float(hz[at]), float(height[at])) for at in found if hz[at] >= BAND_HZ[0]]
    return sorted(lines, key=lambda line: -line[1])
