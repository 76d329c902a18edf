"""Wall time as a function of the sample index."""

import time
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

from ...core.block import Block
from ...core.wall_clock import wall_ns

_MAX_DRIFT = 5e-4
_MAX_SLEW = 5e-3
_SETTLING_S = 2.0
# Hand-overs later than this are a backlog, and a system clock that moves by more was set.
_JITTER_NS = 50_000_000


class _Knot(NamedTuple):
    """The start of one straight piece of the clock's line."""

    sample: int
    ns: int
    period: float
    """Nanoseconds from one sample to the next."""


class Clock:
    """The map from sample index to wall time: a rising, piecewise linear function.

    It is steered once a second towards the earliest hand-overs, since a block can come late but
    never early. The past is never changed: an index has one time, in every stream and `fetch`.
    """

    def __init__(self, rate: float, delay_s: float, memory_s: float) -> None:
        self._rate = rate
        self._period = 1e9 / rate
        self._delay = round(delay_s * 1e9)
        self._memory = memory_s * rate
        self._knots = [_Knot(0, 0, self._period)]
        # For each recent second, its earliest hand-over: (sample, time - sample × period).
        self._offsets: deque[tuple[int, int]] = deque(maxlen=60)
        self._earliest: tuple[int, int] | None = None
        self._drift = 0.0
        self._boot = _boot_ns()

    def time_of(self, sample: int) -> int:
        """Unix nanoseconds."""
        knots = self._knots
        knot = knots[-1]
        if sample < knot.sample:
            knot = knots[max(0, bisect_right(knots, sample, key=lambda k: k.sample) - 1)]
        return knot.ns + round((sample - knot.sample) * knot.period)

    def sample_at(self, ns: int) -> int:
        knots = self._knots
        knot = knots[max(0, bisect_right(knots, ns, key=lambda k: k.ns) - 1)]
        return knot.sample + round((ns - knot.ns) / knot.period)

    def anchor(self, block: Block) -> None:
        """Start afresh at the first block, or at one after a gap of uncertain length."""
        ns = block.acquired - self._delay - round(block.samples * self._period)
        if self._knots[-1].ns:
            self._add(_Knot(block.first, max(ns, self.time_of(block.first)), self._period))
        else:
            self._knots = [_Knot(block.first, ns, self._period)]
        self._offsets.clear()
        self._earliest, self._boot = None, _boot_ns()

    def observe(self, block: Block) -> None:
        """Learn from a hand-over. Only the times of later samples can change."""
        stop = block.stop
        offset = block.acquired - self._delay - round(stop * self._period)
        if self._earliest is None or offset < self._earliest[1]:
            self._earliest = (stop, offset)
        if stop - self._knots[-1].sample >= self._rate:
            self._offsets.append(self._earliest)
            self._earliest = None
            self._steer(stop)

    def _steer(self, sample: int) -> None:
        ns, boot = self.time_of(sample), _boot_ns()
        moved, self._boot = boot - self._boot, boot
        if abs(moved) > _JITTER_NS:
            # The system clock was set, or the machine slept. Only a step forward keeps time rising.
            self._offsets.clear()
            self._add(_Knot(sample, ns + max(moved, 0), self._period))
            return
        offsets = list(self._offsets)
        if len(offsets) >= 30:
            (then, old), (now, new) = (
                min(part, key=lambda point: point[1]) for part in (offsets[:10], offsets[-10:])
            )
            if abs(slope := (new - old) / (now - then)) < _MAX_DRIFT * self._period:
                self._drift = slope
        own = ns - round(sample * self._period)
        errors = [offset - own + self._drift * (sample - at) for at, offset in offsets]
        if (error := min(errors[-10:])) > _JITTER_NS:
            error = min(errors)
        slew = _clamp(error / (_SETTLING_S * self._rate), _MAX_SLEW * self._period)
        self._add(_Knot(sample, ns, self._period + self._drift + slew))

    def _add(self, knot: _Knot) -> None:
        # A new list, since other threads read the old one.
        stale = bisect_right(self._knots, knot.sample - self._memory, key=lambda k: k.sample)
        self._knots = [*self._knots[max(0, stale - 1) :], knot]


def _boot_ns() -> int:
    """Where the monotonic clock has its zero. A thread that is preempted must not move it."""
    readings = ((time.monotonic_ns(), wall_ns(), time.monotonic_ns()) for _ in range(2))
    before, wall, _ = min(readings, key=lambda reading: reading[2] - reading[0])
    return wall - before


def _clamp(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))
