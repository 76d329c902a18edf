"""The sampling rate and the jumps that a column of time stamps shows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.events import Event

_CHUNK = 1 << 12
_MAX_JUMPS = 1000
_MIN_RATE = 25
# These decide where `BAD_time_jump` is marked. Stamps are even if this fraction of their steps is
# within so many periods of the median, and then jump where a step is off by `_JUMP_PERIODS`. One
# missing row is off by 1, so that must be under 1; beyond that all were chosen by judgement, and
# are checked by the tests of coarse stamps and missing rows.
_EVEN_FRACTION = 0.9
_EVEN_WITHIN = 0.4
_JUMP_PERIODS = 0.75


@dataclass(frozen=True)
class TimeColumn:
    """A summary of a column of time stamps: its rate, its first value and its jumps."""

    rate: float | None
    """None if the stamps do not rise."""
    start_s: float
    jumps: tuple[tuple[int, float], ...]
    """(sample, seconds): where otherwise even stamps leap, and by how much more than one step."""

    def markers(self) -> tuple[Event, ...]:
        return tuple(Event(sample, "marker", {"text": "BAD_time_jump"}) for sample, _ in self.jumps)

    def warnings(self, rate: float) -> list[str]:
        found = []
        if self.rate is None:
            found.append("The time column does not rise steadily, and is ignored.")
        elif abs(self.rate / rate - 1) > 1e-3:
            found.append(
                f"The time column gives {self.rate:.6g} Hz, but it is read at {rate:g} Hz. "
                "Check which is true: the mains line must fall at 50 or 60 Hz."
            )
        elif rate < _MIN_RATE:
            found.append(
                f"Read as seconds, the time column gives only {rate:.6g} Hz. If it holds "
                "milliseconds, call it `time (ms)`. If it counts samples, pass --rate."
            )
        if self.jumps:
            sample, seconds = self.jumps[0]
            found.append(
                f"The time column jumps in {len(self.jumps)} places, first by {seconds:.6g} s "
                f"before sample {sample}. Samples may be missing: each is marked BAD_time_jump."
            )
        return found


def measure_timing(read: Callable[[int, int], Array], samples: int) -> TimeColumn:
    """`read(offset, samples)` gives stamps in seconds."""

    def steps() -> Iterator[tuple[int, Array]]:
        for offset in range(0, samples - 1, _CHUNK):
            with np.errstate(all="ignore"):
                yield offset + 1, np.diff(read(offset, min(_CHUNK + 1, samples - offset)))

    start = float(read(0, 1)[0])
    _, head = next(steps(), (0, np.array([np.nan])))
    if not len(head := head[np.isfinite(head)]):
        return TimeColumn(None, 0.0, ())
    period = float(np.median(head))
    # Stamps that are coarsely rounded, or taken once a block, show nothing but the mean rate.
    even = period > 0 and np.mean(np.abs(head - period) < _EVEN_WITHIN * period) > _EVEN_FRACTION
    tolerance = _JUMP_PERIODS * period if even else max(1.0, 1000 * period)
    span, count, jitter, jumps = 0.0, 0, 0.0, []
    for offset, step in steps():
        known = np.isfinite(step)
        is_jump = known & (np.abs(step - period) > tolerance)
        if (step[is_jump] < -period).any() or len(jumps) > _MAX_JUMPS:
            return TimeColumn(None, start, ())
        jumps += [(offset + int(at), float(step[at] - period)) for at in np.flatnonzero(is_jump)]
        if len(step := step[known & ~is_jump]):
            span, count = span + step.sum(), count + len(step)
            jitter = max(jitter, float(np.ptp(step)))
    if not 1e-7 * count < span < np.inf:
        return TimeColumn(None, start, ())
    rate = float(count / span)
    # A whole number of hertz wins if the stamps are too coarse to tell the difference.
    if round(rate) and abs(round(rate) / rate - 1) <= max(jitter * (1 + len(jumps)) / span, 1e-9):
        rate = float(round(rate))
    return TimeColumn(rate, start, tuple(jumps))
