"""A recording as a stream: the blocks that a driver would deliver, and the daemon publish."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..core.block import Block
from ..core.events import Event
from ..formats.recording import Recording
from ..pipeline.config.schema import Config
from ..pipeline.inspection import RawInspection


def with_events(blocks: Iterable[Block], events: Iterable[Event]) -> Iterator[Block]:
    """Give each block the `channel` events up to its end, as a driver would have."""
    marks = (event for event in events if event.kind == "channel")
    waiting = deque(sorted(marks, key=lambda event: event.sample))
    for block in blocks:
        due = []
        while waiting and waiting[0].sample < block.stop:
            due.append(waiting.popleft())
        yield replace(block, events=tuple(due)) if due else block


class InspectedRecording:
    """A recording's `raw` stream: its blocks with their bad rows, and the events found in them."""

    def __init__(self, recording: Recording, config: Config) -> None:
        self._recording = recording
        self._inspection = RawInspection(
            config, recording.layout, recording.rate, recording.opening()
        )
        self.layout = self._inspection.layout

    def blocks(self, size: int | None = None, stop: int | None = None) -> Iterator[Block]:
        """Yield blocks of at most `size` samples, up to the index `stop`. Call it once."""
        recording, inspection = self._recording, self._inspection
        stop = recording.stop if stop is None else stop
        for block in with_events(recording.blocks(size), recording.events):
            if block.first >= stop:
                return
            with np.errstate(over="ignore"):
                block.data = block.data[:, : stop - block.first].astype(np.float32)
            block.events = (*inspection.inspect(block)[1], *inspection.triggers.process(block))
            yield block
