"""Detection of heartbeats and blinks, in the fields or in an ECG or EOG channel."""

from collections.abc import Iterator

import numpy as np
import scipy

from ....core.block import Array
from ...numerics.regression import band_pass

# The pass bands of the QRS complex and of a blink, and the principal components searched in each.
_HEART_HZ, _BLINK_HZ = (8.0, 35.0), (1.0, 12.0)
_HEART_COMPONENTS, _BLINK_COMPONENTS = 40, 24
# The search for skewed sources: how many are tried, and the fixed-point iterations for each.
_CANDIDATES, _ITERATIONS = 6, 15
# From a resting athlete to a crying newborn. Peaks may come a tenth sooner than the fastest rate.
_MIN_BPM, _MAX_BPM = 35, 240
_MIN_BEAT_INTERVAL_S = 0.9 * 60 / _MAX_BPM
# The least height of the typical beat and of any blink, in standard deviations of the background.
_MIN_BEAT_SNR, _MIN_BLINK_SNR = 4.5, 6
# A peak is one of the train from this share of the typical height.
_MIN_BEAT_SHARE, _MIN_BLINK_SHARE = 0.55, 0.6
# A heart is regular: over 80% of its intervals lie within 25% of their median.
_MIN_REGULAR_SHARE, _INTERVAL_TOLERANCE = 0.8, 0.25
# Blinks: the fewest, the shortest time between two, and the highest mean rate.
_MIN_BLINKS, _MIN_BLINK_INTERVAL_S, _MAX_BLINK_HZ = 3, 0.4, 1.2
# Their width at half height.
_MIN_BLINK_WIDTH_S, _MAX_BLINK_WIDTH_S = 0.075, 0.5
# A blink has one sign. A trough of this share of its height, within 1 s, shows an oscillation.
_MAX_TROUGH_SHARE = 0.7
# A train is evoked if over 70% of it comes within 20 ms of one latency after a stimulus.
_EVOKED_SHARE, _LATENCY_TOLERANCE_S = 0.7, 0.02
# Derived: the standard deviation of a Gaussian over its median absolute deviation, to three digits.
_STD_PER_MAD = 1.48


def whiten(data: Array, max_components: int) -> Array:
    """The strongest principal components, each of unit variance."""
    values, vectors = np.linalg.eigh(data @ data.T / data.shape[1])
    kept = np.flatnonzero(values > 1e-12 * values[-1])[-max_components:]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ data


def _skewed_sources(data: Array, max_components: int) -> Iterator[Array]:
    """Mixtures of the rows with the greatest skewness, one after another, their peaks upward."""
    white = whiten(data, max_components)
    for _ in range(min(_CANDIDATES, len(white))):
        # Start from 40 of the 160 tallest samples, in which a train of spikes stands out.
        mixtures = white[:, np.argsort((white**2).sum(axis=0))[-160::4]].T
        for _ in range(_ITERATIONS):
            mixtures = mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True)
            mixtures = (mixtures @ white).clip(0) ** 2 @ white.T
        mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True)
        best = mixtures[((mixtures @ white) ** 3).sum(axis=1).argmax()]
        source = best @ white
        yield source
        white = white - np.outer(best, source)


def _background_std(source: Array) -> float:
    """The standard deviation between the peaks."""
    return _STD_PER_MAD * float(scipy.stats.median_abs_deviation(source))


def _is_evoked(events: Array, onsets: Array, rate: float) -> bool:
    """Whether most events come at one latency after the latest of the `onsets`."""
    latest = np.searchsorted(onsets, events, side="right") - 1
    if (latest >= 0).sum() < 2:
        return False
    lags = events[latest >= 0] - onsets[latest[latest >= 0]]
    locked = np.abs(lags - np.median(lags)) <= _LATENCY_TOLERANCE_S * rate
    return bool(locked.sum() > _EVOKED_SHARE * len(events))


def find_beats(data: Array, rate: float, stimuli: list[Array]) -> Iterator[Array]:
    """Candidates for the samples of the R peaks, from (channels, samples) of fields or of an ECG.

    An evoked response recurs too, so a train that follows one of the `stimuli` is not a heart.
    """
    min_beats = int(data.shape[1] / rate * _MIN_BPM / 60)
    for source in _skewed_sources(band_pass(data, rate, _HEART_HZ), _HEART_COMPONENTS):
        peaks = scipy.signal.find_peaks(source, distance=max(1, _MIN_BEAT_INTERVAL_S * rate))[0]
        if len(peaks) < min_beats:
            continue
        height = np.median(np.sort(source[peaks])[-min_beats:])
        beats = peaks[source[peaks] > _MIN_BEAT_SHARE * height]
        if len(beats) < min_beats or height < _MIN_BEAT_SNR * _background_std(source):
            continue
        deviations = np.abs(np.diff(beats) / np.median(np.diff(beats)) - 1)
        regular = (deviations < _INTERVAL_TOLERANCE).mean() > _MIN_REGULAR_SHARE
        if regular and not any(_is_evoked(beats, onsets, rate) for onsets in stimuli):
            yield beats


def find_blinks(data: Array, rate: float, stimuli: list[Array]) -> Iterator[Array]:
    """Candidates for the samples of blinks: tall, brief bumps of one sign and like height."""
    for source in _skewed_sources(band_pass(data, rate, _BLINK_HZ), _BLINK_COMPONENTS):
        lowest = _MIN_BLINK_SNR * _background_std(source)
        peaks, shape = scipy.signal.find_peaks(
            source, lowest, distance=_MIN_BLINK_INTERVAL_S * rate, width=0, wlen=round(rate)
        )
        if len(peaks) < _MIN_BLINKS:
            continue
        height = np.median(np.sort(source[peaks])[-_MIN_BLINKS:])
        tall = source[peaks] > _MIN_BLINK_SHARE * height
        blinks, width_s = peaks[tall], np.median(shape["widths"][tall]) / rate
        troughs = [source[max(0, at - int(rate)) : at + int(rate)].min() for at in blinks]
        if (
            _MIN_BLINKS <= len(blinks) < _MAX_BLINK_HZ * data.shape[1] / rate
            and _MIN_BLINK_WIDTH_S < width_s < _MAX_BLINK_WIDTH_S
            and np.median(troughs) > -_MAX_TROUGH_SHARE * height
            and not any(_is_evoked(blinks, onsets, rate) for onsets in stimuli)
        ):
            yield blinks
