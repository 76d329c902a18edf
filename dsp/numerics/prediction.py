"""Linear prediction by Burg's method, to continue a signal beyond its end."""

import numpy as np
import scipy

from ...core.block import Array

_MAX_ORDER = 96
# The model is fitted to about this many rows, spread from the weakest to the strongest.
_FITTED_ROWS = 16


def extrapolate(data: Array, samples: int, fit_rows: Array) -> Array:
    """Continue each row by linear prediction, with one Burg model fitted to `fit_rows`."""
    mean = data.mean(axis=1, keepdims=True)
    by_size = fit_rows[np.argsort(data[fit_rows].std(axis=1))]
    forward = backward = (data - mean)[by_size[:: max(1, len(by_size) // _FITTED_ROWS)]]
    predictor = np.ones(1)
    for _ in range(min(_MAX_ORDER, data.shape[1] // 3)):
        forward, backward = forward[:, 1:], backward[:, :-1]
        if not (energy := (forward**2).sum() + (backward**2).sum()):
            break
        reflection = -2 * (forward * backward).sum() / energy
        forward, backward = forward + reflection * backward, backward + reflection * forward
        predictor = np.append(predictor, 0) + reflection * np.append(0, predictor[::-1])
    predicted = np.zeros((len(data), samples))
    if len(predictor) > 1:
        past = (data - mean)[:, : -len(predictor) : -1]
        hankel = scipy.linalg.hankel(predictor[1:])
        predicted = scipy.signal.lfilter([1.0], predictor, predicted, zi=-past @ hankel)[0]
    return mean + predicted
