"""What FSSSC knows at one time: the interference, the brain and the sensors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ....core.block import Array
from ....core.changes import Arrays
from ...numerics.batched import adjoint, inner, power

# The status names a channel as the source if it holds this share of a component. By judgement.
_SINGLE_SENSOR = 0.93


@dataclass(frozen=True, eq=False)
class Components:
    """The interference model: complex field patterns, each in one frequency bin.

    N(f) is the sum of `a aᴴ` over the patterns `a` of the bin at f.
    """

    bins: Array
    """(k,), rising."""
    patterns: Array
    """(k, channels), complex, in tesla over a flat floor."""

    @classmethod
    def collect(cls, found: Sequence[tuple[int, Array]], channels: int) -> "Components":
        """From (bin, (k, channels) patterns) pairs, in the order of their bins."""
        bins = np.repeat([at for at, _ in found], [len(patterns) for _, patterns in found])
        patterns = np.vstack([np.zeros((0, channels), complex), *(rows for _, rows in found)])
        return cls(bins.astype(int), patterns)

    @classmethod
    def of_stack(cls, bins: Array, stack: Array) -> "Components":
        """From (bins, channels, k), less its columns of zeros."""
        at, column = np.nonzero(stack.any(axis=1))
        return cls(bins[at], stack[at, :, column])

    def stack(self, bins: Array) -> Array:
        """A(f) of these bins as (bins, channels, k), filled up with columns of zeros."""
        first, stop = np.searchsorted(self.bins, bins), np.searchsorted(self.bins, bins + 1)
        rows = first[:, None] + np.arange((stop - first).max(initial=0))
        present = rows < stop[:, None]
        return (self.patterns[rows * present] * present[..., None]).swapaxes(1, 2).astype(complex)

    def __len__(self) -> int:
        return len(self.bins)

    def __add__(self, other: "Components") -> "Components":
        bins = np.concatenate((self.bins, other.bins))
        order = np.argsort(bins, kind="stable")
        return Components(bins[order], np.vstack((self.patterns, other.patterns))[order])

    def where(self, keep: Array) -> "Components":
        return Components(self.bins[keep], self.patterns[keep])

    def rebinned(self, old_size: int, size: int, levels: Array) -> "Components":
        """The same interference as a window of another length would see it."""
        if size == old_size:
            return self
        ratio = size / old_size
        found = []
        for at in range(size // 2 + 1):
            offset = np.abs(self.bins * ratio - at)
            if ratio > 1:
                weight = np.sqrt(ratio * np.clip(1 - offset / ratio, 0, None))
            else:  # The envelope of the shorter window's side lobes.
                weight = np.sqrt(ratio) / np.maximum(1, np.pi * offset * (offset**2 - 1))
            scaled = weight[:, None] * self.patterns / levels
            scaled = scaled[np.linalg.norm(scaled, axis=1) > 0.3]
            _, amplitudes, directions = np.linalg.svd(scaled, full_matrices=False)
            found.append((at, (amplitudes[:, None] * directions * levels)[amplitudes > 1]))
        return Components.collect(found, len(levels))

    def summary(self, levels: Array, names: Sequence[str], step_hz: float) -> list[dict[str, Any]]:
        """One entry for each run of neighbouring bins with the same source, strongest first."""
        shares = np.abs(self.patterns / levels) ** 2
        power = shares.sum(axis=1)
        sensor = np.where(shares.max(axis=1) > _SINGLE_SENSOR * power, shares.argmax(axis=1), -1)
        entries = []
        for source in np.unique(sensor).tolist():
            rows = np.flatnonzero(sensor == source)
            for band in _bands(self.bins[rows], power[rows]):
                peak = rows[band][power[rows[band]].argmax()]
                pattern = self.patterns[peak]
                entries.append(
                    {
                        "low_hz": max(0.0, float(self.bins[rows[band][0]] - 0.5) * step_hz),
                        "high_hz": float(self.bins[rows[band][-1]] + 0.5) * step_hz,
                        "peak_hz": float(self.bins[peak]) * step_hz,
                        "strength_db": round(float(10 * np.log10(1 + shares[peak].max())), 1),
                        "source": "outside" if source < 0 else "sensor",
                        "sensor": None if source < 0 else names[source],
                        "pattern": (pattern / pattern[np.abs(pattern).argmax()]).real.tolist(),
                    }
                )
        return sorted(entries, key=lambda entry: -entry["strength_db"])


@dataclass(frozen=True, eq=False)
class FieldModel:
    """All that the filter is made from. It holds for any mask, and behind any spatial stage.

    Channels are the field channels. Bins are those of the whole window, unless said otherwise.
    """

    levels: Array
    """(channels,): the sensors' noise, in tesla."""
    shape: Array
    """(bins,): its power, against that of `levels`."""
    known: Array
    """(channels,) of bool: those from which interference is read. It is removed from all."""
    bins: Array
    patterns: Array
    """With `bins`, the `Components`."""
    calibrated: Array
    """(components,) of bool: those that the empty room had too."""
    brains: Array
    """(bands, channels, k) in tesla: a factor of each band's G."""
    band: Array
    """(bins,): an index into `brains`."""
    protection: Array
    """(bins,): the weight of G in R."""
    expected: Array
    """(bins,): that weight where transients are sought. A low γ must not make the brain one."""
    mean_protection: Array
    """(bands,): the weights of the one R that the causal form has for all frequencies."""
    projected: Array
    """(channels, k): orthonormal directions that were projected out before the data came here."""
    axes: Array
    """(channels, 3): each channel's axis, with its gain for a length."""
    curvature: Array
    """(channels, products): K. It has no columns while the sensors are taken as linear."""

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "FieldModel":
        return cls(**{entry.name: arrays[entry.name] for entry in fields(cls)})

    def to_arrays(self) -> Arrays:
        return dict(vars(self))

    @property
    def components(self) -> Components:
        return Components(self.bins, self.patterns)


def sensors_apart(patterns: Array, levels: Array) -> Array:
    """(bins, channels, k) patterns of the same N, turned so that one sensor's fault is one of them.

    Eigenvectors mix sources of like strength, and the status could then name no sensor.
    """
    if not patterns.size:
        return patterns
    whitened, result = patterns / levels[:, None], patterns.copy()
    courses = np.linalg.solve(
        adjoint(whitened) @ whitened + np.eye(patterns.shape[2]), adjoint(whitened)
    )
    within = inner(whitened, adjoint(courses), 2)
    for at in np.flatnonzero((within > _SINGLE_SENSOR).sum(axis=1) == 1):
        used = patterns[at].any(axis=0)
        course = courses[at][used, within[at].argmax(), None]
        result[at][:, used] = patterns[at][:, used] @ np.linalg.qr(course, "complete")[0]
    return result


def is_calibrated(patterns: Array, calibrated: Array, levels: Array) -> Array:
    """For each column of `Components.of_stack`, whether the empty room had a tenth of its power.

    Both are (bins, channels, k), in tesla. The bins on either side count too.
    """
    whitened, known = patterns / levels[:, None], calibrated / levels[:, None]
    near = np.clip(np.arange(len(known))[:, None] + np.arange(-2, 3), 0, len(known) - 1)
    along = power(adjoint(whitened)[:, None] @ known[near], 3).max(axis=1)
    return (along > 0.1 * power(whitened, 1) ** 2)[patterns.any(axis=1)]


def _bands(bins: Array, power: Array) -> list[Array]:
    """Split rows where the bins break off, or dip 10 dB below the peaks on both sides."""
    total = np.bincount(bins, power)
    cuts, peak, valley = [], 0.0, 0
    for at in range(len(total)):
        rebound = 10 * total[valley] < min(peak, total[at])
        if rebound or (peak and not total[at]):
            cuts.append(valley + 1 if rebound else at)
            peak = 0.0
        if total[at] >= peak:
            peak, valley = total[at], at
        elif total[at] < total[valley]:
            valley = at
    parts = np.split(np.arange(len(bins)), np.searchsorted(bins, cuts))
    return [part for part in parts if len(part)]
