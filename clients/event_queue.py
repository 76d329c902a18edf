"""A subscriber's queue of events, buffered until the stream reaches their samples."""

import logging
from bisect import bisect_left, insort
from contextlib import suppress
from operator import attrgetter

from ..core.events import Event
from .history_client import TO_THE_END, HistoryClient, RunEnded

log = logging.getLogger(__name__)

_sample = attrgetter("sample")


class EventQueue:
    """A queue that gives each event of a run once, in the order of the samples.

    Missed events are fetched from the history. Those that name another stream are left out.
    """

    def __init__(self, history: HistoryClient, stream: str, first: int) -> None:
        self.waiting: list[Event] = []
        self.next_id = 0
        self._history = history
        self._stream = stream
        with suppress(RunEnded):
            events, self.next_id = history.events(first=first, samples=TO_THE_END)
            for event in events:
                self.add(event)

    def add(self, event: Event) -> None:
        if event.fields.get("stream", self._stream) == self._stream:
            insort(self.waiting, event, key=_sample)

    def receive(self, event: Event) -> None:
        """Queue a published event, and first any that were missed before it."""
        if event.fields["id"] > self.next_id:
            self.catch_up()
        self._accept(event)

    def catch_up(self) -> None:
        with suppress(RunEnded):
            for event in self._history.events(self.next_id)[0]:
                self._accept(event)

    def explain_gap(self, first: int, stop: int, reason: str) -> None:
        """Add `gap` events for the part of a skipped range that the daemon's own do not cover."""
        known = [event for event in self.waiting if event.kind == "gap"]
        for start, length in [*((e.sample, e.fields["samples"]) for e in known), (stop, 0)]:
            if (samples := min(start, stop) - first) > 0:
                log.warning("%d samples of %s are lost: %s.", samples, self._stream, reason)
                fields = {"samples": samples, "reason": reason, "stream": self._stream}
                self.add(Event(first, "gap", fields))
            first = max(first, start + length)

    def release(self, stop: int) -> tuple[Event, ...]:
        """Remove and return the events before the sample `stop`."""
        count = bisect_left(self.waiting, stop, key=_sample)
        due = tuple(self.waiting[:count])
        del self.waiting[:count]
        return due

    def _accept(self, event: Event) -> None:
        missed = event.fields["id"] - self.next_id
        if missed < 0:
            return
        if missed:
            log.warning("%d events are lost: they have left the daemon's history.", missed)
            fields = {"samples": 0, "events": missed, "reason": "events left the history"}
            self.add(Event(event.sample, "gap", fields))
        self.next_id = event.fields["id"] + 1
        self.add(event)
