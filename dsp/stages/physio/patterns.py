"""The field patterns of a recurring artifact, from the times at which it came."""

from itertools import pairwise

import numpy as np
import scipy

from ....core.block import Array
from ...geometry.covariances import Geometry, direction_log_likelihood
from ...numerics.regression import products
from .detect import whiten

# The principal components in which the average is taken, and those that ICA unmixes.
_COMPONENTS, _INDEPENDENT_COMPONENTS = 40, 24
_ICA_ITERATIONS = 60
# A source follows the events if its average has this many times the power that chance gives it.
_MIN_LOCKING = 2
# The noise's covariance is estimated in so many leading directions, and between these edges.
_INTERFERENCE_RANK = 32
_EDGES_HZ = (1, 3, 5, 7, 9, 13, 16, 19, 22, 26, 30, 35, 40)
# The share of a learnt pattern's power that is due to noise and to the sensors' errors.
_PATTERN_ERRORS = 0.01


def _epochs(events: Array, lags: Array, samples: int) -> Array:
    """(events, lags) sample indices, for the events whose epoch is whole."""
    return events[(events + lags[0] >= 0) & (events + lags[-1] < samples), None] + lags


def principal_sources(data: Array, events: Array, lags: Array) -> Array:
    """Mixtures of the channels, of unit variance, along the principal axes of the average."""
    white = whiten(data, _COMPONENTS)
    average = white[:, _epochs(events, lags, data.shape[1])].mean(axis=1)
    return np.linalg.svd(average, full_matrices=False)[0].T @ white


def independent_sources(data: Array) -> Array:
    """Symmetric FastICA. MNE's needs scikit-learn, and its Infomax is too slow to run live."""
    white = whiten(data, _INDEPENDENT_COMPONENTS)
    unmixing = np.eye(len(white))
    for _ in range(_ICA_ITERATIONS):
        squashed = np.tanh(unmixing @ white)
        slopes = (1 - squashed**2).mean(axis=1, keepdims=True)
        left, _, right = np.linalg.svd(squashed @ white.T / white.shape[1] - slopes * unmixing)
        unmixing = left @ right
    return unmixing @ white


def locked_time_courses(sources: Array, events: Array, lags: Array, rank: int) -> Array:
    """(patterns, samples): the sources that follow the events best, as their average at each."""
    epochs = _epochs(events, lags, sources.shape[1])
    total = sources[:, epochs].sum(axis=1)
    locking = (total**2).mean(axis=1) / max(1, len(epochs))
    best = [row for row in np.argsort(locking)[::-1][:rank] if locking[row] > _MIN_LOCKING]
    sources, total = sources[best], total[best]
    time_courses = np.zeros_like(sources)
    for event in events:
        inside = (event + lags >= 0) & (event + lags < sources.shape[1])
        at, own = event + lags[inside], inside.all()
        # Each event gets the average of the others, so that its own noise is not taken for it.
        time_courses[:, at] += (total[:, inside] - own * sources[:, at]) / max(1, len(epochs) - own)
    return time_courses


def fit_patterns(data: Array, time_courses: Array, rate: float) -> Array:
    """(channels, patterns), by least squares weighted with the noise's covariance in each band.

    The room's interference is far stronger than the heart, but only in some directions and bands.
    """
    taper = scipy.signal.windows.tukey(data.shape[1], 0.1)
    spectrum, regressors = np.fft.rfft(data * taper), np.fft.rfft(time_courses * taper)
    patterns = np.linalg.lstsq(time_courses.T, data.T)[0].T
    leading = np.linalg.eigh(data @ data.T)[1][:, -_INTERFERENCE_RANK:]
    edges = (np.array(_EDGES_HZ) * data.shape[1] / rate).astype(int)
    bands = [slice(low, high) for low, high in pairwise(edges) if high <= spectrum.shape[1]]
    for _ in range(2):
        residual = leading.T @ (spectrum - patterns @ regressors)
        size = leading.shape[1] * len(time_courses)
        normal, target = np.zeros((size, size)), np.zeros((leading.shape[1], len(time_courses)))
        for band in bands:
            left, right = residual[:, band], regressors[:, band]
            noise = products(left, left) / left.shape[1]
            floor = np.median(np.linalg.eigvalsh(noise))
            weight = np.linalg.pinv(noise + floor * np.eye(len(noise)), hermitian=True)
            normal += np.kron(weight, products(right, right))
            target += weight @ products(left, right)
        patterns += leading @ np.linalg.lstsq(normal, target.ravel())[0].reshape(target.shape)
    return patterns


def is_brain(pattern: Array, geometry: Geometry, usable: Array) -> bool:
    """Whether a pattern over the usable channels could well have come from the brain."""
    unit = np.eye(len(pattern))

    def log_likelihood(covariance: Array) -> float:
        covariance = covariance * len(unit) / covariance.trace() + _PATTERN_ERRORS * unit
        weight = float(pattern @ np.linalg.solve(covariance, pattern))
        return direction_log_likelihood(np.linalg.slogdet(covariance)[1], weight, len(unit))

    others = [unit]
    if geometry.outside is not None:
        others.append(geometry.outside[usable] @ geometry.outside[usable].T)
    brain = log_likelihood(geometry.brain[np.ix_(usable, usable)])
    # The brain is favoured by one nat a channel. A simulated heart wins by several times that.
    return brain + len(unit) > max(map(log_likelihood, others))
