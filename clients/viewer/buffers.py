"""The viewer's ring buffers of samples and events."""

import math
import threading
import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from ...core.block import Array, Block
from ...core.errors import OpmdError, suggest
from ...core.events import Event
from ...core.layout import Layout
from ...core.ring import Overrun, Ring
from ...core.wire import Message
from ..history_client import TO_THE_END, layout_at
from .evoked import EvokedAverages

_BUFFER_S = 90.0
_MAX_VALUES = 25_000_000
"""For each stream: 100 MB."""
_MAX_MARKS = 5000
_DRAWN = ("trigger", "marker", "gap", "burst")


class RunBuffers:
    """The newest samples, events and averages of one lifetime of the daemon, for all tabs."""

    def __init__(self, description: Message) -> None:
        streams = description["streams"]
        self.description = description
        """The daemon's answer to `describe`. It is renewed when a chain may have changed."""
        self.run_id: str = description["run"]
        self.rate: float = streams["raw"]["rate"]
        self.layouts = {name: Layout.from_map(stream) for name, stream in streams.items()}
        raw = layout_at(description, "raw", TO_THE_END)
        self.limits = {channel.name: channel.limit for channel in raw.channels}
        """Where each channel saturates at its present gain."""
        self.delays: dict[str, float] = {name: stream["delay"] for name, stream in streams.items()}
        self.cleaned = next(name for name in ("clean", "fast", "raw") if name in streams)
        capacity = min(round(_BUFFER_S * self.rate), _MAX_VALUES // len(self.layouts["raw"]))
        self.rings = {name: Ring(len(layout), capacity) for name, layout in self.layouts.items()}
        self.evoked = EvokedAverages(self.layouts, self.cleaned, self.rate)
        self.received_at = time.monotonic()
        """When raw samples last came."""
        self._marks: deque[Event] = deque(maxlen=_MAX_MARKS)
        self._lock = threading.Lock()

    def process(self, stream: str, block: Block) -> None:
        if block.samples:
            self.rings[stream].write(block)
            if stream == "raw":
                self.received_at = time.monotonic()
        for event in block.events if stream == "raw" else ():
            if event.kind == "channel" and "limit" in event.fields:
                self.limits[event.fields["channel"]] = event.fields["limit"]
        # An event of the whole run comes with every stream, and is kept once.
        own = (event for event in block.events if (event.fields.get("stream") or "raw") == stream)
        with self._lock:
            self._marks += [event for event in own if event.kind in _DRAWN]
        self.evoked.process(stream, block)

    def marks(self, first: float, stop: float) -> list[Event]:
        """The events that touch a range of samples, in order."""
        with self._lock:
            marks = list(self._marks)
        found = (e for e in marks if first - e.fields.get("samples", 0) <= e.sample < stop)
        return sorted(found, key=lambda event: event.sample)

    def ring(self, stream: str) -> Ring:
        if stream not in self.rings:
            raise OpmdError(f"There is no stream {stream!r}. {suggest(stream, self.rings)}")
        return self.rings[stream]

    def read(self, stream: str, names: Sequence[str], first: int, samples: int) -> Array:
        """(channels, samples), with NaN where the stream lacks a channel or a sample."""
        ring = self.ring(stream)
        row_of = {name: row for row, name in enumerate(self.layouts[stream].names)}
        present = [index for index, name in enumerate(names) if name in row_of]
        rows = [row_of[names[index]] for index in present]
        data = np.full((len(names), samples), np.nan, np.float32)
        at, stop = max(first, ring.start), min(first + samples, ring.stop)
        while at < stop:
            try:
                # A second at a time: the copy stays in the cache, and the writer is not kept out.
                block = ring.read(at, min(stop - at, math.ceil(self.rate)))
            except Overrun as overrun:
                at = overrun.start
                continue
            data[present, block.first - first : block.stop - first] = block.data[rows]
            at = block.stop
        return data
