"""Telling interference from brain signal by the direction of its field. In doubt it is brain."""

import numpy as np

from ....core.block import Array
from ...geometry.covariances import direction_log_likelihood
from .components import SINGLE_SENSOR
from .covariance import Covariance
from .prior import Space, real_times

_SENSOR_ERRORS = 0.005
_MARGIN = 2.0
_UNMIXING = 30.0


class Classifier:
    """The likelihood-ratio test of a pattern: from outside, or from the brain.

    Works in the coordinates of `space`, where R = I + γG is diagonal.
    """

    def __init__(self, space: Space, outside: Array, gamma: float) -> None:
        dimensions = len(space.brain)
        self._prior = 1 + gamma * space.brain
        self._brain = space.brain * dimensions / space.brain.sum() + _SENSOR_ERRORS
        self._outside = space.of_patterns @ outside
        self._outside *= np.sqrt(dimensions) / np.linalg.norm(self._outside)
        self._sensors = (space.of_patterns * space.levels)[:, space.good]

    def unmix(self, patterns: Array, known: Array) -> Array:
        """The rotation of (dimensions, k) patterns that parts brain from interference.

        Eigenvectors mix sources of like strength. Under a far larger γ the brain is weak and
        interference is not, so there they come apart, interference first.
        """
        whole = Covariance(1 + _UNMIXING * (self._prior - 1), known)
        return np.linalg.eigh(patterns.conj().T @ whole.solve(patterns))[1][:, ::-1]

    def is_artifact(self, pattern: Array, known: Array, frames: float) -> bool:
        """Judge a component after whitening by Σ = R + KKᴴ, for K = `known`."""
        whole = Covariance(self._prior, known)
        inverse = whole.inverse_diagonal()
        error = 1 / (2 * (1 + whole.weigh(pattern[:, None])[0]) * frames)

        def log_likelihood(diagonal: Array, factor: Array) -> float:
            trace = inverse @ diagonal + whole.weigh(factor).sum()
            model = Covariance(
                diagonal / trace + error * self._prior,
                np.hstack((factor / np.sqrt(trace), np.sqrt(error) * known)),
            )
            weight = model.weigh(pattern[:, None])[0]
            return direction_log_likelihood(model.log_determinant(), weight, len(pattern))

        brain = log_likelihood(self._brain, self._outside[:, :0])
        outside = log_likelihood(np.full(len(pattern), _SENSOR_ERRORS), self._outside)
        return outside > brain + _MARGIN or self._one_sensor(pattern, whole) > SINGLE_SENSOR

    def borrowed(self, artifacts: Array, rest: Array, known: Array, frames: float) -> Array:
        """(rest, artifacts): how much of each other component an artifact's pattern holds.

        Over few frames, time courses correlate by chance, so an estimated pattern holds a little
        of the brain's. Where the artifact is not far stronger than the brain, that part shows as
        a departure from an outside field.
        """
        amounts = np.zeros((rest.shape[1], artifacts.shape[1]), complex)
        for k, pattern in enumerate(artifacts.T):
            power = np.vdot(pattern, pattern).real / len(pattern)
            expected = Covariance(
                np.full(len(pattern), power * _SENSOR_ERRORS + 1 / frames),
                np.hstack((np.sqrt(power) * self._outside, known / np.sqrt(frames))),
            )
            weighted = expected.solve(rest).conj().T
            inner = weighted @ rest + frames * np.eye(len(weighted))
            amounts[:, k] = np.linalg.solve(inner, weighted @ pattern)
        return amounts

    def _one_sensor(self, pattern: Array, whole: Covariance) -> float:
        """The share of the whitened component that the best single channel explains."""
        weighted = whole.solve(pattern[:, None])
        overlap = np.abs(real_times(self._sensors.T, weighted)[:, 0]) ** 2
        likely = np.argsort(overlap)[-4:]
        shares = overlap[likely] / whole.weigh(self._sensors[:, likely])
        return float(shares.max() / np.vdot(pattern, weighted).real)
