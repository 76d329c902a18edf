"""The files that a recorder holds open, which can tell that another program has damaged them.

A file that is deleted or moved stays readable through a descriptor, so its content can be saved.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import BufferedIOBase, RawIOBase
from pathlib import Path

import numpy as np

from ...core import wire
from ...core.block import Array
from ...core.events import Event
from ...formats.fil import Appender
from ...formats.tables.events import write_events


class _HeldFile:
    """An open file, and the size that its writer has given it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._size = 0
        self._handle: RawIOBase | BufferedIOBase | None = None
        self._has_identity = False

    def damage(self, thorough: bool) -> str | None:
        """What has happened to the file. Only a `thorough` look also follows its name."""
        if self._handle is None:
            return f"{self.path.name} was deleted or moved" if self._size else None
        held = os.fstat(self._handle.fileno())
        if held.st_size != self._size:
            what = "cut short" if held.st_size < self._size else "written to"
            return f"{self.path.name} was {what}"
        try:
            if thorough and not os.path.samestat(held, self.path.stat()) and self._has_identity:
                return f"{self.path.name} was replaced"
        except (FileNotFoundError, NotADirectoryError):
            return f"{self.path.name} was deleted or moved"
        return None

    def _hold(self, handle: RawIOBase | BufferedIOBase) -> None:
        self._handle = handle
        # Some network file systems number a file anew each time.
        with suppress(FileNotFoundError):
            self._has_identity = os.path.samestat(os.fstat(handle.fileno()), self.path.stat())


class StreamFile(_HeldFile):
    """A `_meg.bin`, with a CRC for each stretch, by which what survives damage is known."""

    def __init__(self, path: Path, channels: int, stretch: int) -> None:
        """A stretch ends with the block that gives it `stretch` samples."""
        super().__init__(path)
        self._appender = Appender(path, channels)
        self._channels, self._stretch = channels, stretch
        self._stretches = [(0, 0)]
        """The first sample of each in the file, and its CRC."""

    @property
    def samples(self) -> int:
        return self._appender.samples

    def append(self, data: Array) -> None:
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(data.T, dtype=">f4")
        self._appender.append(stored.T)
        first, crc = self._stretches[-1]
        self._stretches[-1] = (first, zlib.crc32(stored.data, crc))
        if self.samples - first >= self._stretch:
            self._stretches.append((self.samples, 0))
        if not self._size:
            with suppress(FileNotFoundError):
                self._hold(self.path.open("rb"))
        self._size += stored.nbytes

    def append_zeros(self, samples: int) -> None:
        for done in range(0, samples, self._stretch):
            self.append(np.zeros((self._channels, min(self._stretch, samples - done)), ">f4"))

    def read_back(self, after: int) -> Iterator[tuple[int, int, Array | None]]:
        """From the sample `after` on: each stretch's range, and its samples if they are intact."""
        stops = [*(first for first, _ in self._stretches[1:]), self.samples]
        for (first, crc), stop in zip(self._stretches, stops, strict=True):
            if stop <= (start := max(first, after)):
                continue
            content, size = b"", 4 * self._channels
            if self._handle:
                with suppress(OSError):
                    self._handle.seek(size * first)
                    content = self._handle.read(size * (stop - first)) or b""
            if len(content) == size * (stop - first) and zlib.crc32(content) == crc:
                data = np.frombuffer(content, ">f4").reshape(-1, self._channels).T
                yield start, stop, data[:, start - first :]
            else:
                yield start, stop, None

    def sync(self) -> None:
        self._appender.sync()

    def finish(self) -> None:
        """Close, with the length and the checksum in the sidecar."""
        try:
            self._appender.finish()
        finally:
            self.close()

    def close(self) -> None:
        if self._handle:
            self._handle.close()
        self._appender.close()


class EventsFile(_HeldFile):
    """A run's `_events.tsv`, with a compressed copy in memory."""

    def __init__(self, path: Path, rate: float, first: int) -> None:
        super().__init__(path)
        self._rate, self._first = rate, first
        self._copies: list[bytes] = []
        # Open throughout: on Windows a spreadsheet that has the file could refuse a second opening.
        self._file = path.open("ab+")
        self._hold(self._file)

    def __iter__(self) -> Iterator[Event]:
        for copy in self._copies:
            yield from map(Event.from_map, wire.unpack(zlib.decompress(copy))["events"])

    def add(self, events: Iterable[Event]) -> None:
        events = list(events)
        self._copies.append(zlib.compress(wire.pack({"events": [e.to_map() for e in events]})))
        write_events(self._file, events, self._rate, self._first)
        self._size = self._file.tell()

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
