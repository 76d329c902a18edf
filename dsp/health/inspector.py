"""Which channels are bad and why, as masks for the chains and events for people."""

from bisect import insort
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ...core.block import Array, Block
from ...core.changes import Mask
from ...core.events import Event
from ...core.layout import Layout
from .channel_tests import ChannelTests
from .settings import HealthSettings

_WARNING_S = 5.0


class _Hold(NamedTuple):
    sample: int
    row: int
    reason: str
    held: bool
    limit: float | None


class Inspector:
    """Its verdicts depend on the samples and the holds alone, never on the size of the blocks.

    A failed channel is void from its first bad sample. Once it is sound again it stays bad, but
    not void, for `settle_s`, so that its filters have settled when it is taken back.
    """

    def __init__(self, settings: HealthSettings, layout: Layout, rate: float) -> None:
        self._settings, self._layout, self._rate = settings, layout, rate
        self._rows: list[int] = layout.field_rows.tolist()
        self._watch = ChannelTests(settings, layout, rate, self._hear)
        self._requests: deque[_Hold] = deque()
        self._due: list[_Hold] = []
        self._holds: set[tuple[int, str]] = set()
        # By row: why the watch holds it bad; when it has settled; when its warning lapses.
        self._findings: dict[int, str] = {}
        self._settling: dict[int, int] = {}
        self._warned: dict[int, int] = {}
        self._mask = Mask(0)
        self._masks: list[Mask] = []
        self._events: list[Event] = []
        self._next: int | None = None

    def force_bad(
        self, row: int, reason: str, held: bool, sample: int, limit: float | None = None
    ) -> None:
        """Mask or release a channel from `sample` on, or at once if that has passed.

        A hold for the reason `sensor` also makes the values void. `limit` is where the channel
        saturates from then on, after a change of gain. Any thread may call this.
        """
        self._requests.append(_Hold(sample, row, reason, held, limit))

    @np.errstate(invalid="ignore", over="ignore")
    def preview(self, data: Array) -> None:
        """Look for unknown rails in (channels, samples) still to come, as only a file allows."""
        self._watch.preview(data[self._layout.field_index].T)

    @np.errstate(invalid="ignore", over="ignore")
    def process(self, raw: Block) -> tuple[list[Mask], list[Event]]:
        """Return the changes up to the end of the block, which is left as it is."""
        if not raw.samples or not self._rows:
            return [], []
        watch, sample, stop = self._watch, raw.first, raw.stop
        if sample != self._next:
            watch.restart()
        self._next = stop
        while self._requests:
            insort(self._due, self._requests.popleft(), key=lambda request: request.sample)
        fields = raw.data[self._layout.field_index].T
        while sample < stop:
            while self._due and self._due[0].sample <= sample:
                self._apply_hold(self._due.pop(0)._replace(sample=sample))
            end = min(stop, sample + watch.room, self._due[0].sample if self._due else stop)
            windows = watch.windows
            watch.feed(fields[sample - raw.first : end - raw.first], sample)
            if watch.windows != windows:
                self._review(end)
            sample = end
        masks, events, self._masks, self._events = self._masks, self._events, [], []
        return masks, events

    def state(self) -> list[dict[str, Any]]:
        """`channel`, `bad`, `reasons` and `warning` for each channel that needs attention."""
        warned = dict(self._warned)
        return [
            {
                "channel": self._layout.names[row],
                "bad": bool(reasons := self._reasons(row)),
                "reasons": reasons,
                "warning": self._warning() if row in warned else None,
            }
            for row in sorted({*self._mask.bad, *warned})
        ]

    def _reasons(self, row: int) -> list[str]:
        held = sorted(reason for at, reason in self._holds.copy() if at == row)
        found = self._findings.get(row)
        return [*held, found] if found and "sensor" not in held else held

    def _apply_hold(self, hold: _Hold) -> None:
        sample, row, reason, held, limit = hold
        if limit and row in self._rows:
            self._watch.set_limit(self._rows.index(row), limit)
        elif ((row, reason) in self._holds) == held:
            return
        (self._holds.add if held else self._holds.discard)((row, reason))
        if reason == "sensor" and row in self._rows:
            # While it is zeroed or calibrated a sensor swings wildly, and that is no fault.
            self._watch.invalid[self._rows.index(row)] = True
            self._settling.pop(row, None)
            self._findings[row] = "settling"
        self._announce(sample, row, reason, held, **({"limit": limit} if limit else {}))

    def _hear(self, sample: int, column: int, reason: str | None) -> None:
        row = self._rows[column]
        if (row, "sensor") in self._holds:
            self._watch.invalid[column] = True
            return
        if reason is None and self._watch.noisy[column]:
            reason = "noisy"
        if reason is None:
            self._settling[row] = sample + round(self._settings.settle_s * self._rate)
        else:
            self._settling.pop(row, None)
            if self._findings.get(row) != reason:
                self._findings[row] = reason
                self._announce(sample, row, reason, True)
        self._update_mask(sample)

    def _review(self, sample: int) -> None:
        """After each window: take settled channels back, and warn of large fields."""
        for row in [row for row, end in self._settling.items() if end <= sample]:
            del self._settling[row]
            self._announce(sample, row, self._findings.pop(row), False)
        for column in np.flatnonzero(self._watch.peak > 1e-9 * self._settings.linear_nt).tolist():
            row = self._rows[column]
            if row not in self._warned:
                fields = {"channel": self._layout.names[row], "warning": self._warning()}
                self._events.append(Event(sample, "channel", fields))
            self._warned[row] = sample + round(_WARNING_S * self._rate)
        self._warned = {row: end for row, end in self._warned.items() if end > sample}

    def _warning(self) -> str:
        return f"outside the linear range of ±{self._settings.linear_nt:g} nT: zero the sensor"

    def _announce(self, sample: int, row: int, reason: str, bad: bool, **more: float) -> None:
        fields = {"channel": self._layout.names[row], "bad": bad, "reason": reason}
        self._events.append(Event(sample, "channel", fields | more))
        # A channel's newest event always tells whether it is bad.
        if not bad and (remaining := self._reasons(row)):
            self._events.append(
                Event(sample, "channel", fields | {"bad": True, "reason": remaining[0]})
            )
        self._update_mask(sample)

    def _update_mask(self, sample: int) -> None:
        bad = tuple(sorted({*self._findings, *(row for row, _ in self._holds)}))
        invalid = tuple(
            row for row in self._layout.field_rows[self._watch.invalid].tolist() if row in bad
        )
        if (bad, invalid) != (self._mask.bad, self._mask.invalid):
            self._mask = Mask(sample, bad, invalid)
            if self._masks and self._masks[-1].sample == sample:
                self._masks.pop()
            self._masks.append(self._mask)
