"""What a column of time stamps says about the rate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.events import Event

_CHUNK = 1 << 12
_MOST_JUMPS = 1000
_SLOWEST_HZ = 25


@dataclass(frozen=True)
class Timing:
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
        elif rate < _SLOWEST_HZ:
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


def measure_timing(read: Callable[[int, int], Array], samples: int) -> Timing:
    """`read(offset, samples)` gives stamps in seconds."""

    def steps() -> Iterator[tuple[int, Array]]:
        for offset in range(0, samples - 1, _CHUNK):
            with np.errstate(all="ignore"):
                yield offset + 1, np.diff(read(offset, min(_CHUNK + 1, samples - offset)))

    start = float(read(0, 1)[0])
    _, head = next(steps(), (0, np.array([np.nan])))
    if not len(head := head[np.isfinite(head)]):
        return Timing(None, 0.0, ())
    usual = float(np.median(head))
    # Stamps that are coarsely rounded, or taken once a block, show nothing but the mean rate.
    even = usual > 0 and np.mean(np.abs(head - usual) < 0.4 * usual) > 0.9
    span, count, wobble, jumps = 0.0, 0, 0.0, []
    for offset, step in steps():
        known = np.isfinite(step)
        leaps = known & (np.abs(step - usual) > (0.75 * usual if even else max(1.0, 1000 * usual)))
        if (step[leaps] < -usual).any() or len(jumps) > _MOST_JUMPS:
            return Timing(None, start, ())
        jumps += [(offset + int(at), float(step[at] - usual)) for at in np.flatnonzero(leaps)]
        if len(step := step[known & ~leaps]):
            span, count = span + step.sum(), count + len(step)
            wobble = max(wobble, float(np.ptp(step)))
    if not 1e-7 * count < span < np.inf:
        return Timing(None, start, ())
    rate = float(count / span)
    # A whole number of hertz wins if the stamps are too coarse to tell the difference.
    if round(rate) and abs(round(rate) / rate - 1) <= max(wobble * (1 + len(jumps)) / span, 1e-9):
        rate = float(round(rate))
    return Timing(rate, start, tuple(jumps))
