"""The writer of one recorded run's files."""

import logging
import math
import os
import shutil
import threading
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...core.block import Array, Block
from ...core.events import Event
from ...core.spans import bad_channels, gaps
from ...core.wire import Message
from ...formats.fil import write_sidecars
from ...formats.store.output import staged
from ...formats.store.sharing import FileInUseError
from ..history_client import layout_at
from .folder import claim_run
from .held_files import EventsFile, StreamFile

log = logging.getLogger(__name__)

_SIDECARS = ("meg.json", "channels.tsv", "positions.tsv", "coordsystem.json")


@dataclass(frozen=True)
class Recorded:
    """A run that has been closed. Its streams all cover the same samples."""

    paths: tuple[Path, ...]
    first: int
    samples: int
    rate: float
    lost: int
    """Samples that are zeros in at least one stream."""
    damage: str | None = None
    """What another program did to the files, if samples were lost by it."""

    def __str__(self) -> str:
        span = f"{self.samples / self.rate:.2f} s from sample {self.first}"
        lost = f"{self.lost} samples lost" if self.lost else "no sample lost"
        return "\n".join([f"Recorded {span}, {lost}:", *(f"  {path}" for path in self.paths)])


class RunWriter:
    """The writer of a run: a FIL `_meg.bin` with sidecars for each stream, and the events.

    Sidecars come first, and a `_meg.bin` only with its first samples: MNE opens no empty one.
    """

    def __init__(
        self,
        folder: Path,
        description: Message,
        streams: Iterable[str],
        first: int,
        start_ns: int,
        labels: Mapping[str, Any],
    ) -> None:
        self.first = first
        self._description = description
        self._layouts = {name: layout_at(description, name, first) for name in streams}
        self.streams = tuple(self._layouts)
        self.rate: float = description["streams"]["raw"]["rate"]
        self.bytes_per_s = 4 * self.rate * sum(map(len, self._layouts.values()))
        self._start_ns = start_ns
        self._labels = {key: text for key, text in labels.items() if text is not None}
        self._files: dict[str, StreamFile] = {}
        self._sidecars: dict[Path, int] = {}
        """The size of each."""
        self._closing = threading.RLock()
        self._closed = False
        self._names_synced = 0
        self.run, self._lock = claim_run(folder)
        self.events = EventsFile(self.run.events, self.rate, first)
        try:
            self.add_events([])
            self._describe()
        except BaseException:
            self.abandon()
            for path in folder.glob(f"{self.run.name}_*"):
                path.unlink()
            raise

    @property
    def stop(self) -> int:
        """Index after the last sample of the longest file."""
        return max(map(self.end, self._layouts))

    @property
    def seconds(self) -> float:
        """The length of the longest file."""
        return (self.stop - self.first) / self.rate

    def end(self, stream: str) -> int:
        """Index after the last sample of this stream's file."""
        return self.first + (self._files[stream].samples if stream in self._files else 0)

    def channels(self, stream: str) -> int:
        return len(self._layouts[stream])

    def free_bytes(self) -> int:
        folder = self.run.folder
        while True:
            try:
                return shutil.disk_usage(folder).free
            except FileNotFoundError:
                if folder == folder.parent:
                    raise
                folder = folder.parent

    def add_events(self, events: Iterable[Event]) -> None:
        self.events.add(events)

    def write(self, stream: str, block: Block) -> None:
        """Zeros go over a skipped index. Its `gap` event must have been added before."""
        file = self._file(stream)
        file.append_zeros(block.first - self.end(stream))
        if block.samples:
            file.append(block.data)

    def damage(self, thorough: bool) -> str | None:
        """What another program has done to the samples or the events, if anything."""
        # A stream's first samples need the folder, which may have gone.
        thorough = thorough or len(self._files) < len(self._layouts)
        found = (file.damage(thorough) for file in (*self._files.values(), self.events))
        return next(filter(None, found), None)

    def restore_sidecars(self) -> list[Path]:
        """Write the sidecars again if any has gone or was cut short, and return those."""
        if damaged := [path for path, size in self._sidecars.items() if _size(path) < size]:
            self._describe()
        return damaged

    def read_back(self, stream: str, first: int) -> Iterator[tuple[int, int, Array | None]]:
        """From the index `first` on: each stretch's range, and its samples if they are intact."""
        if file := self._files.get(stream):
            for start, stop, data in file.read_back(first - self.first):
                yield self.first + start, self.first + stop, data

    def successor(self, first: int) -> "RunWriter":
        """An empty run that is to take this one's place, from the index `first`."""
        start_ns = self._start_ns + round((first - self.first) / self.rate * 1e9)
        labels = {**self._labels, "Replaces": self.run.name}
        return RunWriter(self.run.folder, self._description, self.streams, first, start_ns, labels)

    def sync(self) -> None:
        """Wait until the disk has all that was written. For another thread than the writer's."""
        with self._closing:
            for file in () if self._closed else (self.events, *self._files.values()):
                file.sync()
            if len(self._files) != self._names_synced:
                self._names_synced = len(self._files)
                _sync_names(self.run.folder)

    def finish(self) -> Recorded:
        """Bring all streams to one length, and close them with their checksums."""
        stop = self.stop
        for stream in self._layouts:
            if missing := stop - self.end(stream):
                fields = {"samples": missing, "reason": "the stream ended early", "stream": stream}
                self.add_events([Event(self.end(stream), "gap", fields)])
                self._file(stream).append_zeros(missing)
        events = [event for event in self.events if event.kind in ("channel", "gap")]
        if bad := bad_channels(events, self.first, stop):
            for stream in self._layouts:
                with _unless_in_use("The bad channels are listed only in the events."):
                    self._write_sidecars(stream, bad)
        with self._closing:
            self.sync()
            for file in self._files.values():
                with _unless_in_use("The samples are whole, but have no checksum."):
                    file.finish()
            _sync_names(self.run.folder)
            self.abandon()
        lost = sum(min(end, stop) - start for start, end in gaps(events) if start < stop)
        paths = tuple(map(self.run.stream, self._layouts))
        return Recorded(paths, self.first, stop - self.first, self.rate, lost)

    def abandon(self) -> None:
        """Close as it is. With no checksum, the next recorder goes on from here."""
        with self._closing:
            self._closed = True
            for file in (self.events, *self._files.values()):
                with suppress(OSError):
                    file.close()
            self._lock.release()

    def _file(self, stream: str) -> StreamFile:
        if stream not in self._files:
            file = StreamFile(self.run.stream(stream), self.channels(stream), math.ceil(self.rate))
            self._files = self._files | {stream: file}  # A new one, since other threads read it.
        return self._files[stream]

    def _describe(self) -> None:
        for stream in self._layouts:
            self._write_sidecars(stream, bad=set())
        with staged(self.run.config, overwrite=True) as draft:
            draft.write_text(self._description["config"], encoding="utf-8")
        stems = [self.run.stream(stream).name.removesuffix("meg.bin") for stream in self._layouts]
        written = [self.run.folder / f"{stem}{end}" for stem in stems for end in _SIDECARS]
        self._sidecars = {path: _size(path) for path in (*written, self.run.config)}

    def _write_sidecars(self, stream: str, bad: set[str]) -> None:
        description, layout = self._description, self._layouts[stream]
        details = {
            **self._labels,
            "Stream": stream,
            "Run": description["run"],
            "ChannelCount": len(layout),
            "Chain": description["streams"][stream]["chain"],
            "Delay": description["streams"][stream]["delay"],
            "Source": description["source"],
            "SoftwareVersions": f"opmd {description['version']}",
        }
        write_sidecars(
            self.run.stream(stream),
            layout,
            self.rate,
            first=self.first,
            start_ns=self._start_ns,
            line_hz=description["line_hz"],
            details=details,
            bad=bad,
        )


def events_within(events: Iterable[Event], first: int, stop: float = math.inf) -> list[Event]:
    """The events of a run from `first` to `stop`, with those that began earlier and still hold."""
    kept = []
    for event in (event for event in events if event.sample < stop):
        if event.kind in ("gap", "restart"):
            start, end = max(event.sample, first), event.sample + event.fields["samples"]
            if end > first or event.sample >= first:
                kept.append(
                    Event(start, event.kind, {**event.fields, "samples": min(end, stop) - start})
                )
        elif event.kind == "channel" or event.sample >= first:
            kept.append(replace(event, sample=max(event.sample, first)))
    return kept


def _sync_names(folder: Path) -> None:
    """Make new files outlast a power cut. Windows and some file systems cannot, or need not."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return -1


@contextmanager
def _unless_in_use(consequence: str) -> Generator[None]:
    """A sidecar that another program holds must not keep the rest of a run from being closed."""
    try:
        yield
    except FileInUseError as error:
        log.warning("Warning: %s %s", error, consequence)
