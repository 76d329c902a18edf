"""Interference as a low-rank cross-spectrum at each frequency."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.block import Array

SINGLE_SENSOR = 0.93
"""The share of a component that one channel must explain for it to be that sensor's own."""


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

    def __len__(self) -> int:
        return len(self.bins)

    def __add__(self, other: "Components") -> "Components":
        bins = np.concatenate((self.bins, other.bins))
        order = np.argsort(bins, kind="stable")
        return Components(bins[order], np.vstack((self.patterns, other.patterns))[order])

    def where(self, keep: Array) -> "Components":
        return Components(self.bins[keep], self.patterns[keep])

    def groups(self) -> Iterator[tuple[int, slice]]:
        """Each bin that holds anything, with its rows."""
        bins, starts, counts = np.unique(self.bins, return_index=True, return_counts=True)
        for at, start, count in zip(bins.tolist(), starts.tolist(), counts.tolist(), strict=True):
            yield at, slice(start, start + count)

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
        sensor = np.where(shares.max(axis=1) > SINGLE_SENSOR * power, shares.argmax(axis=1), -1)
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
