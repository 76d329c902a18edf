"""The replay driver: a recording, played in real time."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from ..core.block import Block, with_events
from ..core.errors import ConfigError, OpmdError
from ..core.events import FORCED_REASONS, Event
from ..dsp.plausibility import warn_if_implausible
from ..dsp.triggers import classify_lines
from ..formats.readers import open_recording
from ..formats.recording import ReadOptions, Recording
from .base import Driver, SourceInfo

_MAX_WAIT_S = 0.5


class ReplaySettings(ReadOptions):
    """A recording, played in real time."""

    path: Path | None = None
    """The recording."""
    loop: bool = False
    """Start again at its end. The sample index runs on."""

    def read_options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(exclude={"path", "loop"}, exclude_unset=True))


class ReplayDriver(Driver):
    """The driver that plays a recording at its sampling rate.

    The index starts at 0 and skips the file's gaps. With `loop` it runs on at each repeat.

    Markers are replayed, and so are the channels that an operator or a sensor marked. Triggers and
    other faults are left for the daemon to find in the samples again.
    """

    def __init__(self, path: Path, settings: ReplaySettings, block_s: float) -> None:
        self._path, self._settings, self._block_s = path, settings, block_s
        self._recording: Recording | None = None
        self._blocks: Iterator[Block] = iter(())

    def open(self) -> SourceInfo:
        try:
            self._recording = recording = open_recording(self._path, self._settings)
        except OpmdError as error:
            # Unlike a device, a damaged file does not come back if the service tries again.
            raise ConfigError(str(error)) from error
        if not recording.segments():
            self.close()
            raise ConfigError(f"{self._path} is one gap from end to end. Choose another file.")
        warn_if_implausible(recording)
        self._blocks = self._paced(recording)
        details = {"driver": "replay", "file": recording.path.name, "loop": self._settings.loop}
        return SourceInfo(
            recording.layout,
            recording.rate,
            line_hz=recording.line_hz,
            details=details,
            opening=recording.opening(),
            trigger_lines=classify_lines(recording.layout, recording.blocks()),
        )

    def read(self) -> Block | None:
        return next(self._blocks, None)

    def close(self) -> None:
        if self._recording:
            self._recording.close()

    def _paced(self, recording: Recording) -> Iterator[Block]:
        start, stop = time.monotonic(), 0
        for block in self._repeated(recording):
            due = start + block.stop / recording.rate
            while (wait := due - time.monotonic()) > _MAX_WAIT_S:
                time.sleep(_MAX_WAIT_S)
                yield Block(np.empty((len(recording.layout), 0)), stop)
            time.sleep(max(wait, 0))
            stop = block.stop
            yield block

    def _repeated(self, recording: Recording) -> Iterator[Block]:
        size = max(1, round(self._block_s * recording.rate))
        replayed = [*filter(_is_replayed, recording.events)]
        for repeat in count() if self._settings.loop else range(1):
            shift = repeat * recording.samples - recording.first
            for block in with_events(recording.blocks(size), replayed):
                events = []
                for event in block.events:
                    fields = {k: x for k, x in event.fields.items() if k not in ("run", "id")}
                    sample = max(event.sample, block.first) + shift
                    events.append(replace(event, sample=sample, fields=fields))
                yield Block(block.data, block.first + shift, events=tuple(events))


def _is_replayed(event: Event) -> bool:
    forced = event.kind == "channel" and event.fields.get("reason") in FORCED_REASONS
    return event.kind == "marker" or (forced and "warning" not in event.fields)
