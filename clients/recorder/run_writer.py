"""The writer of one recorded run's files."""

import logging
import os
import shutil
from collections.abc import Generator, Iterable, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.block import Block
from ...core.events import Event
from ...core.spans import bad_channels, gaps
from ...core.wire import Message
from ...formats.fil import Appender, write_sidecars
from ...formats.store.output import staged
from ...formats.store.run_paths import RunPaths
from ...formats.store.sharing import FileInUseError
from ...formats.tables.events import read_events, write_events
from ..history_client import layout_at

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recorded:
    """A run that has been closed. Its streams all cover the same samples."""

    paths: tuple[Path, ...]
    first: int
    samples: int
    rate: float
    lost: int
    """Samples that are zeros in at least one stream."""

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
        self.run = RunPaths.claim(folder)
        self.first = first
        self._description = description
        self._layouts = {name: layout_at(description, name, first) for name in streams}
        self.rate: float = description["streams"]["raw"]["rate"]
        self.bytes_per_s = 4 * self.rate * sum(map(len, self._layouts.values()))
        self._start_ns = start_ns
        self._labels = {key: text for key, text in labels.items() if text is not None}
        self._appenders: dict[str, Appender] = {}
        # Open throughout: on Windows a spreadsheet that has the file could refuse a second opening.
        self._events = self.run.events.open("ab+")
        try:
            self.add_events([])
            for stream in self._layouts:
                self._write_sidecars(stream, bad=set())
            with staged(self.run.config) as draft:
                draft.write_text(description["config"], encoding="utf-8")
        except BaseException:
            self.abandon()
            for path in folder.glob(f"{self.run.name}_*"):
                path.unlink()
            raise

    @property
    def stop(self) -> int:
        """Index after the last sample of the longest file."""
        return max(map(self._end, self._layouts))

    @property
    def seconds(self) -> float:
        """The length of the longest file."""
        return (self.stop - self.first) / self.rate

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.run.folder).free

    def add_events(self, events: Iterable[Event]) -> None:
        write_events(self._events, events, self.rate, self.first)

    def write(self, stream: str, block: Block) -> None:
        """Zeros go over a skipped index. Its `gap` event must have been added before."""
        appender = self._appender(stream)
        appender.append_zeros(block.first - self._end(stream))
        if block.samples:
            appender.append(block.data)

    def sync(self) -> None:
        """Wait until the disk has all that was written. For another thread than the writer's."""
        os.fsync(self._events.fileno())
        for appender in list(self._appenders.values()):
            appender.sync()

    def finish(self) -> Recorded:
        """Bring all streams to one length, and close them with their checksums."""
        stop = self.stop
        for stream in self._layouts:
            if missing := stop - self._end(stream):
                fields = {"samples": missing, "reason": "the stream ended early", "stream": stream}
                self.add_events([Event(self._end(stream), "gap", fields)])
                self._appender(stream).append_zeros(missing)
        events = read_events(self.run.events)
        if bad := bad_channels(events, self.first, stop):
            for stream in self._layouts:
                with _unless_in_use("The bad channels are listed only in the events."):
                    self._write_sidecars(stream, bad)
        self.sync()
        self._events.close()
        for appender in self._appenders.values():
            with _unless_in_use("The samples are whole, but have no checksum."):
                appender.finish()
        lost = sum(min(end, stop) - start for start, end in gaps(events) if start < stop)
        paths = tuple(map(self.run.stream, self._layouts))
        return Recorded(paths, self.first, stop - self.first, self.rate, lost)

    def abandon(self) -> None:
        """Close after a failure. With no checksum, the next recorder goes on from here."""
        for file in (self._events, *self._appenders.values()):
            with suppress(OSError):
                file.close()

    def _end(self, stream: str) -> int:
        return self.first + (self._appenders[stream].samples if stream in self._appenders else 0)

    def _appender(self, stream: str) -> Appender:
        if stream not in self._appenders:
            self._appenders[stream] = Appender(self.run.stream(stream), len(self._layouts[stream]))
        return self._appenders[stream]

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


@contextmanager
def _unless_in_use(consequence: str) -> Generator[None]:
    """A sidecar that another program holds must not keep the rest of a run from being closed."""
    try:
        yield
    except FileInUseError as error:
        log.warning("Warning: %s %s", error, consequence)
