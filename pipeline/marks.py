"""The joins and bad stretches that a file marks, as part of the masks that reach a chain."""

from bisect import insort
from collections.abc import Iterable
from dataclasses import replace

from ..core.changes import Mask
from ..core.events import Event
from ..core.layout import Layout
from ..core.spans import BadStretch, bad_stretches, is_join


class Marks:
    """A merger of a source's markers into the masks of its bad channels."""

    def __init__(self, layout: Layout, rate: float) -> None:
        self._rows = {layout.names[row]: row for row in layout.field_rows.tolist()}
        self._rate = rate
        self._joins: set[int] = set()
        self._stretches: list[BadStretch] = []
        # The samples still to come at which a stretch starts or ends, or two recordings meet.
        self._edges: list[int] = []
        self._mask = Mask(0)

    def add(self, events: Iterable[Event]) -> None:
        """Take note of the markers among `events`."""
        for event in events:
            if is_join(event):
                self._joins.add(event.sample)
                insort(self._edges, event.sample)
            for stretch in bad_stretches([event], self._rate):
                self._stretches.append(stretch)
                insort(self._edges, stretch.first)
                insort(self._edges, stretch.stop)

    def is_join(self, sample: int) -> bool:
        return sample in self._joins

    def merge(self, masks: list[Mask], stop: int) -> list[Mask]:
        """The masks up to `stop` with the marks in them, and a new one at each edge of a mark."""
        if not self._edges:
            self._mask = masks[-1] if masks else self._mask
            return masks
        due = {at for at in self._edges if at < stop}
        self._edges = [at for at in self._edges if at >= stop]
        by_sample, merged = {mask.sample: mask for mask in masks}, []
        for sample in sorted(due | by_sample.keys()):
            self._mask = by_sample.get(sample, self._mask)
            marked, joins = self._marked(sample), sample in self._joins
            merged.append(replace(self._mask, sample=sample, marked=marked, is_join=joins))
        self._stretches = [stretch for stretch in self._stretches if stretch.stop >= stop]
        self._joins -= due
        return merged

    def _marked(self, sample: int) -> tuple[int, ...]:
        names = {
            name
            for stretch in self._stretches
            if stretch.first <= sample < stretch.stop
            for name in stretch.channels or self._rows
        }
        return tuple(row for name, row in self._rows.items() if name in names)
