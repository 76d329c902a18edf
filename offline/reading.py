"""A recording as a stream: the blocks that a driver would deliver, and the daemon publish."""

import logging
from collections.abc import Iterator

import numpy as np

from ..core.block import Block, with_events
from ..core.events import Event
from ..dsp.triggers import TriggerDetector, classify_lines
from ..formats.recording import Recording
from ..pipeline.config.schema import Config
from ..pipeline.inspection import RawInspection

log = logging.getLogger(__name__)


def source_blocks(recording: Recording, size: int | None = None) -> Iterator[Block]:
    """The recording's blocks with its `channel` events and markers, as a driver would give them."""
    marks = (event for event in recording.events if event.kind in ("channel", "marker"))
    return with_events(recording.blocks(size), marks)


def keeps_own_triggers(recording: Recording, config: Config) -> bool:
    """A recording's stored triggers stand, unless the user has said how to find them again."""
    stored = any(event.kind == "trigger" for event in recording.events)
    return stored and not config.triggers.model_fields_set


def warn_of_doubts(detector: TriggerDetector) -> None:
    for doubt in detector.doubts():
        log.warning("Warning: %s", doubt)


def triggers_of(recording: Recording, config: Config) -> list[Event]:
    """The stored triggers if they stand, or else those that the trigger lines hold."""
    if keeps_own_triggers(recording, config):
        return [event for event in recording.events if event.kind == "trigger"]
    lines = classify_lines(recording.layout, recording.blocks())
    detector = TriggerDetector(config.triggers, recording.layout, recording.rate, lines)
    warn_of_doubts(detector)
    blocks = recording.blocks() if lines else ()
    return [event for block in blocks for event in detector.process(block)] + detector.flush()


class InspectedRecording:
    """A recording's `raw` stream: its blocks with their bad rows, and the faults found in them."""

    def __init__(self, recording: Recording, config: Config) -> None:
        self._recording = recording
        # Only a motion take looks at a trigger line, for its start.
        aligned = recording.blocks() if config.pose.optitrack else ()
        self._inspection = RawInspection(
            config,
            recording.layout,
            recording.rate,
            recording.opening(),
            lines=classify_lines(recording.layout, aligned),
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
            block.events = tuple(e for e in inspection.inspect(block)[1] if e.kind != "marker")
            yield block
