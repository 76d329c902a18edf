"""A recording as a stream: the blocks that a driver would deliver, and the daemon publish."""

from collections.abc import Iterator

import numpy as np

from ..core.block import Block, with_events
from ..formats.recording import Recording
from ..pipeline.config.schema import Config
from ..pipeline.inspection import RawInspection


def source_blocks(recording: Recording, size: int | None = None) -> Iterator[Block]:
    """The recording's blocks with its `channel` events, as a driver would deliver them."""
    marks = (event for event in recording.events if event.kind == "channel")
    return with_events(recording.blocks(size), marks)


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
        for block in source_blocks(recording, size):
            if block.first >= stop:
                return
            with np.errstate(over="ignore"):
                block.data = block.data[:, : stop - block.first].astype(np.float32)
            block.events = (*inspection.inspect(block)[1], *inspection.triggers.process(block))
            yield block
