"""When the heart beats and the eyes blink."""

from collections.abc import Iterator

import numpy as np

from ....core.block import Array
from ...numerics.regression import band_pass

_HEART_HZ, _BLINK_HZ = (8.0, 35.0), (1.0, 12.0)
# From a resting athlete to a crying newborn.
_SLOWEST_BPM, _FASTEST_BPM = 35, 240
_CANDIDATES = 6
_FEWEST_BLINKS = 3


def whiten(data: Array, most: int) -> Array:
    """The strongest principal components, each of unit variance."""
    values, vectors = np.linalg.eigh(data @ data.T / data.shape[1])
    kept = np.flatnonzero(values > 1e-12 * values[-1])[-most:]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ data


def _spiky_courses(data: Array, most: int) -> Iterator[Array]:
    """Mixtures of the rows with the greatest skewness, one after another, their peaks upward."""
    white = whiten(data, most)
    for _ in range(min(_CANDIDATES, len(white))):
        # Start from the tallest samples, since it is they that a train of spikes stands out in.
        mixtures = white[:, np.argsort((white**2).sum(axis=0))[-160::4]].T
        for _ in range(15):
            mixtures = mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True)
            mixtures = (mixtures @ white).clip(0) ** 2 @ white.T
        mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True)
        best = mixtures[((mixtures @ white) ** 3).sum(axis=1).argmax()]
        course = best @ white
        yield course
        white = white - np.outer(best, course)


def _spread(course: Array) -> float:
    """The standard deviation between the peaks."""
    return 1.48 * float(np.median(np.abs(course - np.median(course))))


def _follows(events: Array, others: Array, rate: float) -> bool:
    """Whether most events come at one latency after the latest of `others`."""
    latest = np.searchsorted(others, events, side="right") - 1
    if (latest >= 0).sum() < 2:
        return False
    lags = events[latest >= 0] - others[latest[latest >= 0]]
    return bool((np.abs(lags - np.median(lags)) <= 0.02 * rate).sum() > 0.7 * len(events))


def find_beats(data: Array, rate: float, stimuli: list[Array]) -> Iterator[Array]:
    """Candidates for the samples of the R peaks, from (channels, samples) of fields or of an ECG.

    An evoked response recurs too, so a train that follows one of the `stimuli` is not a heart.
    """
    from scipy import signal

    fewest = int(data.shape[1] / rate * _SLOWEST_BPM / 60)
    for course in _spiky_courses(band_pass(data, rate, _HEART_HZ), most=40):
        peaks = signal.find_peaks(course, distance=max(1, 0.9 * 60 / _FASTEST_BPM * rate))[0]
        if len(peaks) < fewest:
            continue
        height = np.median(np.sort(course[peaks])[-fewest:])
        beats = peaks[course[peaks] > 0.55 * height]
        if len(beats) < fewest or height < 4.5 * _spread(course):
            continue
        intervals = np.diff(beats)
        regular = (np.abs(intervals / np.median(intervals) - 1) < 0.25).mean() > 0.8
        if regular and not any(_follows(beats, onsets, rate) for onsets in stimuli):
            yield beats


def find_blinks(data: Array, rate: float, stimuli: list[Array]) -> Iterator[Array]:
    """Candidates for the samples of blinks: tall, brief bumps of one sign and like height."""
    from scipy import signal

    for course in _spiky_courses(band_pass(data, rate, _BLINK_HZ), most=24):
        peaks, shape = signal.find_peaks(
            course, height=6 * _spread(course), distance=0.4 * rate, width=0, wlen=round(rate)
        )
        if len(peaks) < _FEWEST_BLINKS:
            continue
        height = np.median(np.sort(course[peaks])[-_FEWEST_BLINKS:])
        tall = course[peaks] > 0.6 * height
        blinks, width_s = peaks[tall], np.median(shape["widths"][tall]) / rate
        if (
            _FEWEST_BLINKS <= len(blinks) < 1.2 * data.shape[1] / rate
            and 0.075 < width_s < 0.5
            and np.median([course[max(0, at - int(rate)) : at + int(rate)].min() for at in blinks])
            > -0.7 * height
            and not any(_follows(blinks, onsets, rate) for onsets in stimuli)
        ):
            yield blinks
