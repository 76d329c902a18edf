"""Transients in one frame: a brain's is protected at once, and any other is repaired.

The numbers were tuned on simulated bursts, rubbing cables, spikes and seizures.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....core.block import Array
from ...numerics.batched import adjoint, inner, real_columns
from .covariance import Covariance, Protected
from .model import Components
from .origin import Origin, SourceSpace, amounts

# A bin is loud at this many times the energy that Σ expects at most.
_LOUD = 3.0
_JUDGED_BINS, _MAX_BINS = 8, 128
_MAX_AT_ONCE = 2
_AROUND = 3


@dataclass(frozen=True, eq=False)
class Repair:
    """What one frame needs beyond the steady filter."""

    kind: Literal["brain", "sensor", "outside"]
    """Of the strongest transient."""
    bins: Array
    cleaned: Array
    """Whitened (bins, field channels, 1)."""


class Transients:
    """The search for transients in whitened frames, under one model and mask."""

    def __init__(
        self,
        space: SourceSpace,
        protected: Protected,
        components: Components,
        searched: Array,
        step_hz: float,
    ) -> None:
        """`searched` is (bins,) of bool, for the bins from 0 Hz up that may be touched."""
        self._space, self._components, self.searched = space, components, searched
        self._protected, self._step_hz = protected.take(slice(len(searched))), step_hz
        dimensions = space.whitener.dimensions
        self._limit = max(_LOUD * dimensions, dimensions + 15)

    def energy(self, frame: Array, cleaned: Array) -> Array:
        """xᴴΣ⁻¹x = xᴴR⁻¹Wx in each bin, over the least that is loud. From x and Wx."""
        energy = inner(frame, self._protected.solve(cleaned), (1, 2))
        return energy * self.searched / self._limit

    def origin(self, frame: Array, energy: Array) -> Origin:
        """Of the loudest bins, of which there must be one."""
        top = _loudest(energy)
        return self._space.classify(frame[top], self._covariance(top))

    def repair(self, frame: Array, energy: Array) -> Repair | None:
        """A dipole joins R for this frame. A sensor or an outside field joins N."""
        if energy.max() <= 1 or (origin := self.origin(frame, energy)).kind == "unknown":
            return None
        kind = origin.kind
        bins = np.flatnonzero(affected(energy) & self.searched)
        bins = np.sort(bins[np.argsort(energy[bins])[-_MAX_BINS:]])
        x, covariance = frame[bins], self._covariance(bins)
        cleaned = x
        unwanted = np.ones(covariance.patterns.shape[2], bool)
        for count in range(1, _MAX_AT_ONCE + 1):
            fitted = amounts(origin.patterns, covariance.solve(x), covariance)
            added = _factor(origin, fitted, covariance)
            covariance = covariance.joined(added)
            unwanted = np.r_[unwanted, np.full(added.shape[2], origin.kind != "brain")]
            parts = covariance.analysis() @ x
            if origin.kind == "outside":
                left = x - covariance.patterns @ parts
                course = np.linalg.pinv(origin.patterns) @ (added @ parts[:, -added.shape[2] :])
                x = x - self._sensor_errors(left, course, bins, origin)
                parts = covariance.analysis() @ x
            cleaned = x - covariance.patterns @ (parts * unwanted[:, None])
            energy = inner(x, covariance.solve(x), (1, 2)) / self._limit
            if count == _MAX_AT_ONCE or energy.max() <= 1:
                break
            top = _loudest(energy)
            judged = Covariance(covariance.protected.take(top), covariance.patterns[top])
            if (origin := self._space.classify(x[top], judged)).kind == "unknown":
                break
        return Repair(kind, bins, cleaned)

    def _covariance(self, bins: Array) -> Covariance:
        patterns = self._space.whitener.fields(self._components.stack(bins))
        return Covariance(self._protected.take(bins), patterns)

    def _sensor_errors(self, left: Array, course: Array, bins: Array, origin: Origin) -> Array:
        """What a burst leaves through errors of gain, axis and delay, by regression."""
        delayed = 1j * (bins * self._step_hz / 50)[:, None] * course[..., 0]
        design = np.hstack((course[..., 0], delayed)) * origin.error
        weighted = design.conj() / (1 + self._protected.level[bins, None] / 10)
        normal = np.real(weighted.T @ design) + np.eye(design.shape[1]) / 2
        return (design @ np.linalg.solve(normal, np.real(weighted.T @ left[..., 0])))[..., None]


def affected(energy: Array) -> Array:
    """(bins,) of bool: the loud bins, their neighbours, and those that are nearly loud."""
    around = np.convolve(energy > 1, np.ones(2 * _AROUND + 1))[_AROUND:][: len(energy)]
    return (around > 0) | (energy > 0.5)


def _loudest(energy: Array) -> Array:
    return np.sort(np.argsort(energy)[-min(_JUDGED_BINS, int((energy > 1).sum())) :])


def _factor(origin: Origin, fitted: Array, covariance: Covariance) -> Array:
    """(bins, field channels, k): the columns by which a transient of these amounts adds to Σ."""
    patterns = origin.patterns
    if origin.kind == "brain":
        return patterns * np.sqrt(10) * np.abs(adjoint(fitted))
    # Its pattern is steady across the bins, so the strong ones say where to look in the weak.
    real = real_columns(fitted)
    directions = np.linalg.eigh(real @ real.T)[1]
    along = np.abs(directions.T @ fitted)[..., 0] ** 2
    chance = 1 / np.maximum(covariance.diagonal(patterns @ directions), 1e-30)
    return patterns @ directions * np.sqrt(np.maximum(along - chance / 2, 1e-3 * along))[:, None]
