"""Block-by-block writers of FIF and FIL recordings. A failure leaves nothing behind."""

import shutil
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.block import Array, Block
from ..core.errors import ConfigError, OpmdError
from ..core.events import Event
from ..core.layout import Layout
from ..core.spans import bad_channels, gaps
from .fil import Appender, FilFiles, write_sidecars
from .mne.read import later_parts
from .mne.write import Projectors, save_fif
from .recording import CHUNK_VALUES, Recording
from .store.interleaved import Interleaved
from .store.output import staged
from .store.run_paths import RunPaths
from .tables.events import append_events

if TYPE_CHECKING:
    from mne import Info


class Writer:
    """A writer of blocks that fills gaps with zeros, so that position in the file equals time."""

    def __init__(
        self, append: Callable[[Array], None], channels: int, first: int, double: bool
    ) -> None:
        self.is_double = double
        self.stop = first
        """Index of the sample after the last one written."""
        self.projectors: list[tuple[str, Array]] = []
        self._append = append
        self._channels = channels
        self._events: list[Event] = []
        self._skipped: list[tuple[int, int]] = []

    def write(self, block: Block) -> None:
        """Skipped indices become zeros. The block's events are not stored: see `add_events`."""
        if block.first < self.stop:
            raise ValueError(f"sample {block.first} has been written")
        self.pad(block.first)
        self._append(block.data)
        self.stop = block.stop

    def pad(self, stop: int) -> None:
        """Write zeros up to `stop`, as a gap: for a recording that ends in one."""
        if stop > self.stop:
            self._skipped.append((self.stop, stop))
        while self.stop < stop:
            samples = min(stop - self.stop, max(1, CHUNK_VALUES // self._channels))
            self._append(np.zeros((self._channels, samples), np.float32))
            self.stop += samples

    def add_events(self, events: Iterable[Event]) -> None:
        self._events += events

    def add_projectors(self, projectors: Projectors) -> None:
        """Name the projections that the samples have been through. Only FIF stores them."""
        self.projectors += projectors

    def events(self) -> tuple[Event, ...]:
        """In order, with a gap for each skip that nobody reported."""
        reported = gaps(self._events)
        unreported = [
            Event(first, "gap", {"samples": stop - first, "reason": "lost"})
            for first, stop in self._skipped
            if not any(start <= first and stop <= end for start, end in reported)
        ]
        return tuple(sorted(self._events + unreported, key=lambda event: event.sample))


def check_output_name(path: Path) -> None:
    if not path.name.endswith((".fif", "_meg.bin")):
        raise ConfigError(f"Cannot tell the format of {path}. End the name in .fif or _meg.bin.")


@contextmanager
def staged_recording(path: Path, overwrite: bool) -> Generator[Path]:
    """`staged` for a recording. Nothing of the one that it replaces stays, to be taken for its."""
    check_output_name(path)
    companions = later_parts(path) if path.suffix == ".fif" else FilFiles(path).sidecars()
    with staged(path, overwrite, companions) as draft:
        yield draft
    if (chain := RunPaths.beside(path)).config.exists():
        shutil.rmtree(chain.folder)


@contextmanager
def open_writer(
    path: Path,
    layout: Layout,
    rate: float,
    *,
    first: int = 0,
    start_ns: int = 0,
    line_hz: float | None = None,
    details: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    info: "Info | None" = None,
    first_samp: int | None = None,
    aux_types: Mapping[str, str] | None = None,
    double: bool = False,
) -> Generator[Writer]:
    """Write FIF or FIL, by the ending of `path`. The files appear when the `with` ends.

    `info`, `first_samp` and `aux_types` are a `Recording`'s. With `double`, wide codes stay exact.
    """
    path, channels = Path(path), len(layout)
    header: dict = {"first": first, "start_ns": start_ns, "line_hz": line_hz}
    header |= {"details": details or {}, "aux_types": aux_types or {}}
    with staged_recording(path, overwrite) as draft, ExitStack() as stack:
        if path.suffix == ".fif":
            # A FIF file's header needs the length and the events, so the samples wait on the disk.
            file = stack.enter_context(TemporaryFile(dir=draft.parent))
            spool = Interleaved(file, np.float64 if double else np.float32, channels)
            yield (writer := Writer(spool.append, channels, first, double))
            if not spool.appended:
                raise OpmdError(f"There are no samples to write to {path}.")
            header |= {"events": writer.events(), "info": info, "first_samp": first_samp}
            header |= {"scale": np.ones(channels), "is_single": not double}
            spooled = Recording(path, "FIF", layout, rate, spool.appended, spool.read, **header)
            save_fif(draft, spooled, writer.projectors)
            return
        appender = stack.enter_context(closing(Appender(draft, channels, double)))
        yield (writer := Writer(appender.append, channels, first, double))
        bad = bad_channels(events := writer.events(), first, writer.stop)
        write_sidecars(draft, layout, rate, bad=bad, double=double, **header)
        append_events(FilFiles(draft).sidecar("events.tsv"), events, rate, first)
        appender.finish()


def open_writer_like(
    recording: Recording, path: Path, overwrite: bool, layout: Layout | None = None
) -> AbstractContextManager[Writer]:
    """Open a writer for a file that is described as this recording is, but for any `layout`."""
    return open_writer(
        path,
        layout or recording.layout,
        recording.rate,
        first=recording.first,
        start_ns=recording.start_ns,
        line_hz=recording.line_hz,
        details=recording.details_to_store(),
        overwrite=overwrite,
        info=recording.info,
        first_samp=recording.first_samp,
        aux_types=recording.aux_types,
        double=recording.needs_double(),
    )
