"""The soak's one rule: every sample is on the disk and right, or under an event that says why not.

`raw` is right if it equals the file that was replayed. A cleaned stream is right if it equals what
one undisturbed chain makes of that file, with the marks, calibrations and models of the daemon.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opmd.core.block import Array, Block, with_events
from opmd.core.changes import Calibration, Model, Recalibration
from opmd.core.events import Event
from opmd.core.wire import STREAMS
from opmd.formats.readers import open_recording
from opmd.pipeline.config.schema import Config
from opmd.pipeline.runner import RecordedChanges, Runner

# The rounding of float32, and a hundredth of the noise of a sample from the best sensors.
_RELATIVE, _TESLA = 1e-5, 1e-15


@dataclass
class Lifetime:
    """What the soak has seen of one run of the daemon, without the recorder's help."""

    run_id: str
    calibration: Calibration | None
    """In force at sample 0."""
    marks: list[Event] = field(default_factory=list)
    markers: list[tuple[int, str]] = field(default_factory=list)
    changes: list[Model | Recalibration] = field(default_factory=list)
    known: int = 0
    """Up to this sample, `changes` is complete."""
    stop: int = 0
    """So many samples were acquired, at least."""
    stopped: bool = False
    """Whether it was stopped properly, and so `stop` is final."""
    attended: bool = False
    """Whether a recorder was at work when it ended."""


class _File(NamedTuple):
    """One recorded stream of one run."""

    name: str
    block: Block
    events: tuple[Event, ...]
    closed: bool


class Audit:
    """The count of samples by their fate, and a sentence for each breach of the rule."""

    def __init__(self, source: Path, config: Config) -> None:
        self.counts = Counter({"lost or changed in silence": 0})
        self.breaches: list[str] = []
        self._config = config
        with open_recording(source) as recording:
            self._layout, self._rate = recording.layout, recording.rate
            self._source = recording.read(0, recording.samples).astype(np.float32)
            self._opening = recording.opening()

    def check(self, folder: Path, lives: list[Lifetime]) -> None:
        for life in lives:
            for stream in STREAMS:
                self._check_stream(life, stream, list(self._files(folder, life, stream)))
        if hidden := [path.name for path in folder.rglob(".*")]:
            self.breaches.append(f"Hidden files are left: {hidden}.")

    def _files(self, folder: Path, life: Lifetime, stream: str) -> Iterator[_File]:
        sidecars = {path: json.loads(path.read_bytes()) for path in folder.glob("*_meg.json")}
        for sidecar, keys in sorted(sidecars.items()):
            path = sidecar.with_suffix(".bin")
            if (keys["Run"], keys["Stream"]) != (life.run_id, stream) or not path.exists():
                continue
            # What the soak damaged is there again under another number.
            if any(path.name.startswith(f"{k.get('Replaces')}_") for k in sidecars.values()):
                continue
            if "SHA256" in keys and keys["SHA256"] != hashlib.sha256(path.read_bytes()).hexdigest():
                self.breaches.append(f"{path.name} does not match its checksum.")
            with open_recording(path) as stored:
                data = stored.read(stored.first, stored.samples).astype(np.float32)
                yield _File(path.name, Block(data, stored.first), stored.events, "SHA256" in keys)

    def _check_stream(self, life: Lifetime, stream: str, files: list[_File]) -> None:
        recorded = max((file.block.stop for file in files), default=0)
        truth = self._truth(life, stream, max(recorded, life.stop))
        right, explained = np.zeros(recorded, bool), np.zeros(recorded, bool)
        for file in files:
            span = slice(file.block.first, file.block.stop)
            exact = stream == "raw"
            same = np.isclose(
                file.block.data, truth[:, span], *((0, 0) if exact else (_RELATIVE, _TESLA))
            ).all(axis=0)
            covered = np.zeros(recorded, bool)
            for event in file.events:
                if event.kind == "gap" or (event.kind == "restart" and not exact):
                    covered[event.sample : event.sample + event.fields["samples"]] = True
            right[span] |= same
            explained[span] |= covered[span]
            wrong = file.block.first + np.flatnonzero(~same & ~covered[span])
            self._breach(f"{file.name} is wrong", wrong if exact else wrong[wrong < life.known])
            self._check_markers(life, file)
        stored = np.zeros(recorded, bool)
        for file in files:
            stored[file.block.first : file.block.stop] = True
        self._breach(f"{stream} of {life.run_id} is in no file", np.flatnonzero(~stored))
        self.counts["right"] += int(right.sum())
        self.counts["under an event"] += int((explained & ~right).sum())
        if stream != "raw":
            self.counts["not comparable"] += int((~right & ~explained)[life.known :].sum())
        self._check_tail(life, stream, files, np.arange(recorded, life.stop))

    def _check_tail(self, life: Lifetime, stream: str, files: list[_File], tail: Array) -> None:
        last = max(files, key=lambda file: (file.block.stop, file.name), default=None)
        cut = last and any(event.fields.get("state") == "run-cut" for event in last.events)
        if not life.attended:
            self.counts["with no recorder running"] += len(tail)
        elif cut and not life.stopped:
            self.counts["under an event"] += len(tail)
        else:
            self._breach(f"the end of {stream} of {life.run_id} is in no file", tail)

    def _check_markers(self, life: Lifetime, file: _File) -> None:
        found = {(e.sample, e.fields["text"]) for e in file.events if e.kind == "marker"}
        for marker in life.markers:
            # A kill can come between the last samples and their events.
            stop = file.block.stop - (0 if file.closed else self._rate)
            if file.block.first <= marker[0] < stop and marker not in found:
                self.breaches.append(f"{file.name} lacks the marker {marker}.")

    def _breach(self, what: str, samples: Array) -> None:
        if len(samples):
            self.counts["lost or changed in silence"] += len(samples)
            self.breaches.append(f"{what}: {len(samples)} samples, {samples[0]} to {samples[-1]}.")

    def _truth(self, life: Lifetime, stream: str, stop: int) -> Array:
        raw = self._source[:, np.arange(stop) % self._source.shape[1]]
        if stream == "raw" or not stop:
            return raw
        runner = Runner(
            self._config,
            self._layout,
            self._rate,
            "fast" if stream == "fast" else "clean",
            life.calibration,
            self._opening,
            RecordedChanges(life.changes, has_models=True),
        )
        size = round(self._rate / 4)
        blocks = (Block(raw[:, at : at + size], at) for at in range(0, stop, size))
        return np.hstack([block.data for block in runner.run(with_events(blocks, life.marks))])
