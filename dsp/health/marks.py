"""The events on a cleaned stream: where a transient was repaired, and where one has spoilt it.

The thresholds were chosen by judgement, and tried on simulated steps, bursts, hearts and spikes.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...core.block import Array, Block
from ...core.events import Event
from ...core.layout import Layout

_CELL_S = 0.1
# The usual power is this quantile of the last 10 s, so that a heart's beats belong to it.
_CELLS, _MIN_CELLS, _USUAL_QUANTILE = 100, 10, 0.85
# Times the usual power: where an episode begins, and how far it reaches on both sides.
_LOUD, _RAISED = 25.0, 3.0
# What keeps within a factor of its peak for so long is a new state, such as a line or a seizure.
_STEADY_CELLS, _STEADY_WITHIN, _MAX_CELLS = 25, 10.0, 50
# So many cells after most channels were masked, or after a gross repair, the filters still ring.
_RINGING_CELLS = 15
_MAX_REPAIR_S = 10.0

IsSpoilt = Callable[[Array], bool]
"""The verdict on a loud (field channels, samples) piece of the output, with zeros in bad rows."""


@dataclass
class _Episode:
    """A run of cells whose power is far above the usual."""

    first: int
    usual: float
    is_disturbed: bool = False
    """Whether it lies at a known disturbance, so that no verdict is needed."""
    powers: list[float] = field(default_factory=list)
    loudest: Array = field(default_factory=lambda: np.zeros((0, 0)))


class SpoiltMarks:
    """The watch on a stage's output, which gives a `burst` event for what it failed to clean."""

    def __init__(self, layout: Layout, rate: float, is_spoilt: IsSpoilt) -> None:
        self._layout, self._is_spoilt = layout, is_spoilt
        self._size = max(4, round(_CELL_S * rate))
        self._cell = np.zeros((len(layout.field_rows), self._size))
        self._primary = layout.primary_fields()
        self._history: deque[float] = deque(maxlen=_CELLS)
        self._bad: set[int] = set()
        self._episode: _Episode | None = None
        self._disturbed: deque[tuple[int, int]] = deque()
        self._stop = 0

    def note_disturbance(self, first: int, stop: int) -> None:
        """Tell of samples, yet to be processed, in which a loud output is surely no brain's."""
        self._disturbed.append((first, stop + _RINGING_CELLS * self._size))

    def process(self, block: Block) -> None:
        """Give the block an event for each episode that has ended."""
        at, data = 0, block.data[self._layout.field_index]
        while at < block.samples:
            place = (block.first + at) % self._size
            count = min(block.samples - at, self._size - place)
            self._cell[:, place : place + count] = data[:, at : at + count]
            self._bad.update(block.bad)
            at += count
            self._stop = block.first + at
            if place + count == self._size:
                block.events += self._take()

    def close(self) -> tuple[Event, ...]:
        """At a gap or at the end: the event for the present episode, if it is spoilt."""
        self._cell[:] = 0
        return self._end(self._stop)

    def _take(self) -> tuple[Event, ...]:
        good, first = ~np.isin(self._layout.field_rows, list(self._bad)), self._stop - self._size
        self._bad.clear()
        counted, episode = good & self._primary, self._episode
        if 2 * counted.sum() <= self._primary.sum() and self._history:
            self.note_disturbance(first, self._stop)
        self._disturbed = deque(span for span in self._disturbed if span[1] > first)
        is_disturbed = any(start < self._stop for start, _ in self._disturbed)
        if episode:
            episode.is_disturbed |= is_disturbed
        if self._history and not counted.any():
            return self._end(self._stop)
        power = float(np.mean(self._cell[counted] ** 2)) if counted.any() else 0.0
        if episode is None:
            episode = self._episode = self._begin(power, first)
        if episode is None:
            self._history.append(power)
            return ()
        episode.is_disturbed |= is_disturbed
        if power >= max(episode.powers, default=0):
            episode.loudest = self._cell * good[:, None]
        episode.powers.append(power)
        recent = episode.powers[-_STEADY_CELLS // 2 :]
        if len(episode.powers) >= _STEADY_CELLS and np.median(
            recent
        ) * _STEADY_WITHIN > np.quantile(episode.powers, 0.9):
            self._history, self._episode = deque(recent, maxlen=_CELLS), None
            return ()
        calm = max(episode.powers[-3:]) < _RAISED * episode.usual
        if len(episode.powers) >= _MAX_CELLS:
            self._history.extend(recent)
        return (
            self._end(self._stop - 3 * self._size * calm)
            if calm or len(episode.powers) >= _MAX_CELLS
            else ()
        )

    def _begin(self, power: float, first: int) -> _Episode | None:
        history = self._history
        if len(history) < _MIN_CELLS or power <= _LOUD * min(history):
            return None
        usual = sorted(history)[int(_USUAL_QUANTILE * len(history))]
        if power <= _LOUD * usual or not usual:
            return None
        while history[-1] > _RAISED * usual:
            first -= self._size
            history.pop()
        return _Episode(first, usual)

    def _end(self, stop: int) -> tuple[Event, ...]:
        episode, self._episode = self._episode, None
        if episode is None or not (episode.is_disturbed or self._is_spoilt(episode.loudest)):
            return ()
        strength = round(float(10 * np.log10(max(episode.powers) / episode.usual)), 1)
        return (
            Event(episode.first, "burst", {"samples": stop - episode.first, "strength": strength}),
        )


class RepairMarks:
    """The merging of repaired spans into `repair` events, one for each source in turn."""

    def __init__(self, rate: float) -> None:
        self._longest, self._apart = round(_MAX_REPAIR_S * rate), round(_CELL_S * rate)
        self._open: tuple[int, int, str] | None = None
        self._done: tuple[Event, ...] = ()

    def add(self, first: int, stop: int, source: str) -> None:
        """Spans must come in order."""
        if (span := self._open) and (
            source != span[2] or first > span[1] + self._apart or stop > span[0] + self._longest
        ):
            self._done += self.close()
        self._open = (self._open[0] if self._open else first, stop, source)

    def until(self, sample: int) -> tuple[Event, ...]:
        """The events that are complete, now that no span can begin before this sample."""
        done, self._done = self._done, ()
        return done + (self.close() if self._open and sample > self._open[1] + self._apart else ())

    def close(self) -> tuple[Event, ...]:
        done, self._done = self._done, ()
        span, self._open = self._open, None
        return done + (
            (Event(span[0], "repair", {"samples": span[1] - span[0], "source": span[2]}),)
            if span
            else ()
        )
