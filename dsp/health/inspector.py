"""The inspector: which channels are bad and why, as masks for chains and events for people."""

from bisect import insort
from collections import deque
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...core.block import Array, Block
from ...core.changes import Mask
from ...core.events import Event
from ...core.layout import Layout
from .channel_tests import ChannelTests
from .settings import HealthSettings

# A warning of a large field lapses this long after the last window that had one.
_WARNING_S = 5.0


class _Override(NamedTuple):
    """A call of `force_bad` that waits for its sample."""

    sample: int
    row: int
    reason: str
    bad: bool
    limit: float | None


class Inspector:
    """The bad-channel detector of a raw stream.

    Its masks depend on the samples and on `force_bad` alone, never on the size of the blocks.
    A failed channel is invalid from its first bad sample. Once it is valid again it stays masked
    for `settle_s`, so that its filters have settled when it is used again.
    """

    def __init__(self, settings: HealthSettings, layout: Layout, rate: float) -> None:
        self._settings, self._layout, self._rate = settings, layout, rate
        self._rows: list[int] = layout.field_rows.tolist()
        self._tests = ChannelTests(settings, layout, rate, self._on_fault)
        self._requests: deque[_Override] = deque()
        self._due: list[_Override] = []
        self._forced: set[tuple[int, str]] = set()
        # By row: the fault that the tests found; when it has settled; when its warning lapses.
        self._faults: dict[int, str] = {}
        self._settling: dict[int, int] = {}
        self._warned: dict[int, int] = {}
        self._mask = Mask(0)
        self._masks: list[Mask] = []
        self._events: list[Event] = []
        self._next: int | None = None

    def force_bad(
        self, row: int, reason: str, bad: bool, sample: int, limit: float | None = None
    ) -> None:
        """Mask or release a channel from `sample` on, or at once if that has passed.

        The reason `sensor` also makes the samples invalid. `limit` is where the channel
        saturates from then on, after a change of gain. Any thread may call this.
        """
        self._requests.append(_Override(sample, row, reason, bad, limit))

    @np.errstate(invalid="ignore", over="ignore")
    def preview(self, data: Array) -> None:
        """Look for unknown rails in (channels, samples) still to come, as only a file allows."""
        self._tests.preview(data[self._layout.field_index].T)

    def restart(self) -> None:
        """Treat the next block as one after a gap: a step between the two is no fault."""
        self._next = None

    @np.errstate(invalid="ignore", over="ignore")
    def process(self, raw: Block) -> tuple[list[Mask], list[Event]]:
        """Return the changes up to the end of the block, which is left as it is."""
        if not raw.samples or not self._rows:
            return [], []
        tests, sample, stop = self._tests, raw.first, raw.stop
        if sample != self._next:
            tests.restart()
        self._next = stop
        while self._requests:
            insort(self._due, self._requests.popleft(), key=lambda request: request.sample)
        fields = raw.data[self._layout.field_index].T
        while sample < stop:
            while self._due and self._due[0].sample <= sample:
                self._apply_override(self._due.pop(0)._replace(sample=sample))
            end = min(stop, sample + tests.max_samples, self._due[0].sample if self._due else stop)
            windows = tests.windows
            tests.process(fields[sample - raw.first : end - raw.first], sample)
            if tests.windows != windows:
                self._after_window(end)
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
        forced = sorted(reason for at, reason in self._forced.copy() if at == row)
        fault = self._faults.get(row)
        return [*forced, fault] if fault and "sensor" not in forced else forced

    def _apply_override(self, override: _Override) -> None:
        sample, row, reason, bad, limit = override
        if limit and row in self._rows:
            self._tests.set_limit(self._rows.index(row), limit)
        elif ((row, reason) in self._forced) == bad:
            return
        (self._forced.add if bad else self._forced.discard)((row, reason))
        if reason == "sensor" and row in self._rows:
            # While it is zeroed or calibrated a sensor swings wildly, and that is no fault.
            self._tests.invalid[self._rows.index(row)] = True
            self._settling.pop(row, None)
            self._faults[row] = "settling"
        self._add_event(sample, row, reason, bad, **({"limit": limit} if limit else {}))

    def _on_fault(self, sample: int, column: int, reason: str | None) -> None:
        row = self._rows[column]
        if (row, "sensor") in self._forced:
            self._tests.invalid[column] = True
            return
        if reason is None and self._tests.noisy[column]:
            reason = "noisy"
        if reason is None:
            self._settling[row] = sample + round(self._settings.settle_s * self._rate)
        else:
            self._settling.pop(row, None)
            if self._faults.get(row) != reason:
                self._faults[row] = reason
                self._add_event(sample, row, reason, True)
        self._update_mask(sample)

    def _after_window(self, sample: int) -> None:
        """After each window: unmask the channels that have settled, and warn of large fields."""
        for row in [row for row, end in self._settling.items() if end <= sample]:
            del self._settling[row]
            self._add_event(sample, row, self._faults.pop(row), False)
        for column in np.flatnonzero(self._tests.peak > 1e-9 * self._settings.linear_nt).tolist():
            row = self._rows[column]
            if row not in self._warned:
                fields = {"channel": self._layout.names[row], "warning": self._warning()}
                self._events.append(Event(sample, "channel", fields))
            self._warned[row] = sample + round(_WARNING_S * self._rate)
        self._warned = {row: end for row, end in self._warned.items() if end > sample}

    def _warning(self) -> str:
        return f"outside the linear range of ±{self._settings.linear_nt:g} nT: zero the sensor"

    def _add_event(self, sample: int, row: int, reason: str, bad: bool, **more: float) -> None:
        fields = {"channel": self._layout.names[row], "bad": bad, "reason": reason}
        self._events.append(Event(sample, "channel", fields | more))
        # A channel's newest event always tells whether it is bad.
        if not bad and (remaining := self._reasons(row)):
            still_bad = fields | {"bad": True, "reason": remaining[0]}
            self._events.append(Event(sample, "channel", still_bad))
        self._update_mask(sample)

    def _update_mask(self, sample: int) -> None:
        bad = tuple(sorted({*self._faults, *(row for row, _ in self._forced)}))
        invalid = tuple(row for row in compress(self._rows, self._tests.invalid) if row in bad)
        if (bad, invalid) != (self._mask.bad, self._mask.invalid):
            self._mask = Mask(sample, bad, invalid)
            if self._masks and self._masks[-1].sample == sample:
                self._masks.pop()
            self._masks.append(self._mask)
