"""The rescue of a run whose files another program has deleted, moved or cut short."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ...core import wire
from ...core.block import Block
from ...core.errors import OpmdError, listing
from ...core.events import Event
from ...core.spans import gaps
from ..history_client import HistoryClient, RunEnded
from .archiver import ModelArchiver
from .run_writer import RunWriter, events_within

log = logging.getLogger(__name__)

# A slow disk's speed. New samples wait in the daemon's history while the old ones are copied.
_COPY_BYTES_PER_S = 100e6
_REASON = "their file was damaged, and the daemon no longer had them"
_PERIOD_S = 0.4
# A program that deletes a folder needs a moment for all its files.
_SETTLE_S = 0.3
_MAX_RESCUES, _RESCUES_WITHIN_S = 5, 60.0


class FileGuard:
    """The keeper of a run's files, which writes again what another program takes away."""

    def __init__(
        self,
        files: RunWriter,
        archiver: ModelArchiver,
        history: HistoryClient,
        history_s: float,
        progress: Callable[[], None],
    ) -> None:
        """`progress` is called again and again while a copy goes on."""
        self.files, self.archiver = files, archiver
        self.problem: str | None = None
        """The alarm, which stands for the rest of the run."""
        self.lost = 0
        self._history, self._history_s, self._progress = history, history_s, progress
        self._checked = time.monotonic()
        self._rescues: list[float] = []

    def check(self, thorough: bool = False) -> None:
        """Call it before each write. Afterwards `files` may be another run."""
        if thorough := thorough or time.monotonic() - self._checked > _PERIOD_S:
            self._checked = time.monotonic()
        while damage := self.files.damage(thorough):
            self._rescue(damage)
            thorough = True
        if not thorough:
            return
        try:
            gone = [*self.files.restore_sidecars(), *self.archiver.restore()]
        except (OSError, OpmdError):
            if not self.files.damage(thorough=True):
                raise
            return self.check(thorough=True)
        if gone:
            names = listing([path.name for path in gone])
            problem = f"Deleted, moved or cut short, and written again: {names}."
            log.warning("Warning: %s", problem)
            self.problem = self.problem if self.lost else problem

    def _rescue(self, damage: str) -> None:
        now = time.monotonic()
        self._rescues = [*(at for at in self._rescues if now - at < _RESCUES_WITHIN_S), now]
        failed = f"{damage} while it was recorded, and the run could not be written again"
        remedy = "Run this again at once, with --from-start and another folder."
        if len(self._rescues) > _MAX_RESCUES:
            raise OpmdError(f"{failed}: its files keep going. {remedy}")
        self.problem = f"{damage} while it was recorded. The run is being written again."
        time.sleep(_SETTLE_S)
        try:
            self.files, lost = _copy(self.files, self._history, self._history_s, self._progress)
        except FileNotFoundError:
            return  # The folder has gone once more.
        except (OSError, OpmdError) as error:
            cause = f"{error.strerror}." if isinstance(error, OSError) else error
            raise OpmdError(f"{failed}: {cause} {remedy}") from error
        self.archiver.move_to(self.files.run)
        self.lost += lost
        whole = f"less {self.lost} samples that are lost" if self.lost else "whole"
        self.problem = (
            f"{damage} while it was recorded. The run was written again, {whole}, and goes on as "
            f"{self.files.run.name}."
        )
        log.warning("Warning: %s", self.problem)


def _copy(
    old: RunWriter, history: HistoryClient, history_s: float, progress: Callable[[], None]
) -> tuple[RunWriter, int]:
    """Write the run again under the next number, and leave what remains of the old one alone.

    Each stretch comes from the old file if it is intact there, or else from the history.
    Returns the new run, still open, and the most samples that any stream has lost by this.
    """
    affordable = min(_COPY_BYTES_PER_S * history_s, old.free_bytes()) / 2
    first = max(old.first, old.stop - int(affordable / old.bytes_per_s * old.rate))
    new, lost = old.successor(first), 0
    try:
        events = events_within(old.events, first)
        if omitted := first - old.first:
            reason = f"there was no time or space to copy the {omitted} samples before this one"
            events.insert(0, Event(first, "gap", {"samples": 0, "reason": reason}))
        new.add_events(events)
        for stream in old.streams:
            known = gaps(e for e in events if e.fields.get("stream", stream) == stream)
            missing = 0
            for block in _survivors(old, stream, first, history):
                start = new.end(stream)
                explained = any(a <= start and block.first <= b for a, b in known)
                if block.first > start and not explained:
                    fields = {"samples": block.first - start, "reason": _REASON, "stream": stream}
                    new.add_events([Event(start, "gap", fields)])
                    missing += block.first - start
                new.write(stream, block)
                progress()
            lost = max(lost, missing)
        new.sync()
    except BaseException:
        new.abandon()
        raise
    old.abandon()
    return new, omitted + lost


def _survivors(old: RunWriter, stream: str, first: int, history: HistoryClient) -> Iterator[Block]:
    """The samples that can still be had, and last an empty block where the old file ended."""
    limit = wire.fetch_limit(old.channels(stream))
    for start, stop, data in old.read_back(stream, first):
        if data is not None:
            yield Block(data, start)
            continue
        with suppress(RunEnded):
            while block := history.fetch(stream, start, stop, limit):
                yield block
                start = block.stop
    yield Block(np.empty((old.channels(stream), 0)), max(first, old.end(stream)))
