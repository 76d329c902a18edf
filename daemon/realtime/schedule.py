"""The schedule of masks, models and calibrations that all consumers follow."""

import threading
from dataclasses import replace
from typing import TypeVar

from ...core.changes import Change, Mask, Model, Recalibration

C = TypeVar("C", bound=Change)

# Models of a large array could otherwise outweigh the samples.
_MAX_MODEL_BYTES = 128 * 1024**2


class ChangeSchedule:
    """The sample at which each change takes effect, decided once for all consumers.

    The leading consumer claims samples before it works on them, and the others never pass it. A
    change that comes too late for its sample moves to the first that is unclaimed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._claimed = 0
        self._unread: dict[str, list[Change]] = {}
        self._past: list[Change] = []
        self.oldest = 0
        """From this sample on, every change is still known."""

    def add(self, change: C) -> C:
        """Returns the change with the sample at which it will take effect."""
        with self._lock:
            if change.sample < self._claimed:
                change = replace(change, sample=self._claimed)
            while self._is_taken(change):
                change = replace(change, sample=change.sample + 1)
            for unread in self._unread.values():
                unread.append(change)
            self._past.append(unprepared(change))
        return change

    def claim(self, stop: int) -> None:
        """From now on, no change can take effect before this sample."""
        with self._lock:
            self._claimed = max(self._claimed, stop)

    def read(self, reader: str) -> list[Change]:
        """The changes that are new to this reader."""
        with self._lock:
            changes, self._unread[reader] = self._unread[reader], []
        return changes

    def join(self, reader: str, sample: int) -> None:
        """Start a reader afresh, with the changes in force at `sample` and all later ones."""
        with self._lock:
            self._unread[reader] = self._from(sample)

    def in_force(self, kind: type[C], sample: int) -> list[C]:
        """The last change of this kind up to `sample`; for models, the last of each stage."""
        with self._lock:
            return [c for c in self._from(sample) if isinstance(c, kind) and c.sample <= sample]

    def forget(self, before: int) -> None:
        """Drop the changes that had been superseded by this sample."""
        with self._lock:
            size = 0
            for change in reversed(self._past):
                if isinstance(change, Model):
                    size += sum(array.nbytes for array in change.arrays.values())
                    if size > _MAX_MODEL_BYTES:
                        before = max(before, min(change.sample, self._claimed))
                        break
            self._past, self.oldest = self._from(before), max(self.oldest, before)

    def _is_taken(self, change: Change) -> bool:
        """Whether a model at the same sample would leave the order of the two in doubt."""
        return not isinstance(change, Mask) and any(
            isinstance(past, Model)
            and past.sample == change.sample
            and (isinstance(change, Recalibration) or past.stage == change.stage)
            for past in self._past
        )

    def _from(self, sample: int) -> list[Change]:
        ordered = sorted(self._past, key=lambda change: change.sample)
        last = {
            (type(change), change.stage if isinstance(change, Model) else ""): change
            for change in ordered
            if change.sample <= sample
        }
        kept = {id(change) for change in last.values()}
        return [change for change in ordered if change.sample > sample or id(change) in kept]


def unprepared(change: C) -> C:
    """Without the work that was done ahead for the fast chain."""
    return replace(change, prepared=None) if isinstance(change, Model) else change
