"""The lost samples of an LSL stream, which has no count: they show only in its time stamps.

A *step* is the time from one stamp to the next, less one sampling period, in samples. Stamps from
a sample clock have steps of 0, and a whole number at a gap. Stamps taken at the moment of sending
jitter, but a late sender catches up again. So a gap is a step that stands out from the jitter, and
that the stamps after it do not take back.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.block import Array

# How far on each side of a suspect step the stamps are compared, and how long jitter is remembered.
_WINDOW_S, _MEMORY_S = 0.25, 5.0
# A step this close to a whole number of samples comes from a sample clock.
_WHOLE = 0.005
# A step stands out at this many times the median jitter: 5.7 standard deviations, if it is normal.
_JITTER_FACTOR = 6
# It takes this many irregular steps to show what the jitter is.
_MIN_IRREGULAR = 3
# Stamps that fall behind by more than this share follow no sample clock, as in a loop that sleeps.
# It is above the fastest slewing of opmd's own clock.
_MAX_DRIFT = 0.006
# The least gap, where the jitter is not known yet or the stamps follow no sample clock.
_COARSE_S = 0.1
# Stamps that fall by more than this have started again.
_RESTART_S = 1.0


class Stretch(NamedTuple):
    """Consecutive samples."""

    values: Array
    """(samples, channels)."""
    stamps: Array
    lost: int | None
    """The samples lost just before them, or None if the stamps have started again."""


class GapFinder:
    """A splitter of stamped samples at their gaps.

    Samples pass at once, except after a suspect step: those are held until it is decided.
    """

    def __init__(self, rate: float, min_gap_s: float = 0.0) -> None:
        self._rate, self._least = rate, max(0.5, min_gap_s * rate - 0.5)
        self._window = math.ceil(_WINDOW_S * rate)
        self._newest = math.nan
        self._values = self._stamps = self._steps = self._past = np.empty(0)

    @property
    def held(self) -> int:
        return len(self._steps)

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, values: Array, stamps: Array) -> None:
        """Take a copy of (samples, channels) and of their stamps in seconds."""
        steps = np.diff(stamps, prepend=self._newest) * self._rate - 1
        # The first sample has no step, and neither has one whose stamp is no number.
        steps[~(np.abs(steps) < 2**53)] = 0
        self._newest = stamps[-1]
        self._values = np.concatenate((self._values, values)) if self.held else values.copy()
        self._stamps = np.concatenate((self._stamps, stamps))
        self._steps = np.concatenate((self._steps, steps))

    def release(self, final: bool = False) -> Iterator[Stretch]:
        """Yield what is decided. With `final` no more is about to come, and all is decided now."""
        while self.held:
            steps = self._steps
            tolerances, exact = self._tolerances()
            suspect = (steps > tolerances) | (steps < -_RESTART_S * self._rate)
            lost: int | None = 0
            if steps[0] < 0 and suspect[0]:
                lost, steps[0] = None, 0
            elif suspect[0]:
                lost = self._gap(float(tolerances[0]), final or exact)
                if lost is None:
                    return
                steps[0] -= lost
            stop = int(np.argmax(np.append(suspect[1:], True))) + 1
            stretch = Stretch(self._values[:stop], self._stamps[:stop], lost)
            self._past = np.append(self._past, steps[:stop])[-math.ceil(_MEMORY_S * self._rate) :]
            self._values, self._stamps = self._values[stop:], self._stamps[stop:]
            self._steps = steps[stop:]
            yield stretch

    def _tolerances(self) -> tuple[Array, bool]:
        """The size above which each held step is suspect, and whether the stamps are exact."""
        steps = np.append(self._past, self._steps)
        whole = (np.abs(steps - np.rint(steps)) < _WHOLE) & (steps > -0.5)
        irregular, coarse = steps[~whole], max(self._least, _COARSE_S * self._rate)
        if len(irregular) < _MIN_IRREGULAR:
            exact = not len(irregular) and len(self._past) >= self._window
            return np.where(whole[-self.held :], self._least, coarse), exact
        jitter = float(np.median(np.abs(irregular)))
        tolerance = max(self._least, 0.5 + _JITTER_FACTOR * jitter)
        if np.mean(irregular > 0) > 0.9 and jitter * len(irregular) > _MAX_DRIFT * len(steps):
            tolerance = max(tolerance, coarse)
        return np.full(self.held, tolerance), False

    def _gap(self, tolerance: float, final: bool) -> int | None:
        """The samples lost before the first that is held, or None while that is undecided.

        A stamp can be late but not early, so the earliest ones on each side are compared.
        """
        restarts = np.flatnonzero(self._steps < -_RESTART_S * self._rate)
        after = np.cumsum(self._steps[: restarts[0] if len(restarts) else None])
        before = -np.cumsum(self._past[::-1][: self._window])
        rise = after.min() - before.min(initial=0)
        if rise <= tolerance:
            return 0
        steady = len(after) - np.argmax(after <= after.min() + tolerance)
        return round(rise) if final or len(restarts) or steady >= self._window else None
