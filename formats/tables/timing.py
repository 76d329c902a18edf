"""The sampling rate, from a stated step or a column of time stamps; and that column's jumps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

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
    tolerance: float = math.inf
    """The fraction by which the rate may be off."""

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


class StatedRate(NamedTuple):
    """A rate that a header gives, and the fraction by which its rounding may have changed it."""

    rate: float
    tolerance: float

    @classmethod
    def of_step(cls, step_s: float | None) -> "StatedRate | None":
        """The roundest rate that fits a step. A step has six decimals, or as many as it shows."""
        if step_s is None or not 1e-9 < step_s < math.inf:
            return None
        is_single = float(np.float32(step_s)) == step_s
        shown = Decimal(str(np.float32(step_s)) if is_single else repr(step_s)).as_tuple()
        tolerance = max(0.51 * 10.0 ** min(-6, int(shown.exponent)) / step_s, 1e-12)
        tolerance, rate = max(tolerance, 1e-7 * is_single), 1 / step_s
        rounded = [float(f"{rate:.{digits}g}") for digits in range(1, 14)]
        # A step that gives a whole rate is exact.
        exact = [float(round(rate))] if abs(round(rate) / rate - 1) < 1e-9 else []
        candidates = [*exact, *rounded[:2], 2.0 ** round(math.log2(rate)), *rounded[2:]]
        return cls(next(x for x in candidates if abs(x / rate - 1) <= tolerance), tolerance)

    def doubts(self, origin: str) -> list[str]:
        """A warning, unless the rate is exact enough, or is a usual one."""
        is_usual = self.rate % 25 == 0 or math.log2(self.rate).is_integer()
        if is_usual or self.tolerance < 1e-5:
            return []
        return [
            f"{origin} gives the rate only to within {self.rate * self.tolerance:.2g} Hz. It is "
            f"read at {self.rate:g} Hz; if that is wrong, pass --rate."
        ]


def stretch_of(own: StatedRate | None, main: StatedRate | None, is_as_long: bool) -> float:
    """The samples of the main channels for each of another's: exactly 1 but for a true difference.

    LabVIEW gives a step of 1 to values that came with none, which shows if they are as many.
    """
    if not own or not main or (own.rate == 1 and is_as_long):
        return 1.0
    ratio = main.rate / own.rate
    return 1.0 if abs(ratio - 1) <= main.tolerance + own.tolerance else ratio


def best_rate(stated: StatedRate | None, timing: TimeColumn | None) -> float | None:
    """The more exact of two statements that agree. Where they do not, the header's."""
    if not stated or not timing or not timing.rate:
        return stated.rate if stated else timing and timing.rate
    off = abs(timing.rate / stated.rate - 1)
    # The header's round number stands, unless the stamps are exact enough to rule it out.
    is_better = timing.tolerance < off <= 2 * stated.tolerance + timing.tolerance
    return timing.rate if is_better else stated.rate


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
    max_off = _JUMP_PERIODS * period if even else max(1.0, 1000 * period)
    span, count, jitter, jumps = 0.0, 0, 0.0, []
    for offset, step in steps():
        known = np.isfinite(step)
        is_jump = known & (np.abs(step - period) > max_off)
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
    tolerance = max(float(jitter * (1 + len(jumps)) / span), 1e-9)
    if round(rate) and abs(round(rate) / rate - 1) <= tolerance:
        rate = float(round(rate))
    return TimeColumn(rate, start, tuple(jumps), tolerance)
