"""Linear prediction by Burg's method, to continue a signal beyond its end."""

import numpy as np

from ...core.block import Array


def extrapolate(data: Array, samples: int, fit_rows: Array) -> Array:
    """Continue each row by linear prediction, with one Burg model fitted to `fit_rows`."""
    from scipy import signal

    mean = data.mean(axis=1, keepdims=True)
    by_size = fit_rows[np.argsort(data[fit_rows].std(axis=1))]
    ahead = behind = (data - mean)[by_size[:: max(1, len(by_size) // 16)]]
    predictor = np.ones(1)
    for _ in range(min(96, data.shape[1] // 3)):
        ahead, behind = ahead[:, 1:], behind[:, :-1]
        if not (energy := (ahead**2).sum() + (behind**2).sum()):
            break
        reflection = -2 * (ahead * behind).sum() / energy
        ahead, behind = ahead + reflection * behind, behind + reflection * ahead
        predictor = np.append(predictor, 0) + reflection * np.append(0, predictor[::-1])
    rest = np.zeros((len(data), samples))
    if len(predictor) > 1:
        past = (data - mean)[:, : -len(predictor) : -1]
        order = len(predictor) - 1
        hankel = np.append(predictor[1:], np.zeros(order))[np.add.outer(*[np.arange(order)] * 2)]
        rest = signal.lfilter([1.0], predictor, rest, zi=-past @ hankel)[0]
    return mean + rest
