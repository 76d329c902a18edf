"""The block: consecutive samples of every channel of a stream."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from .events import Event

Array = NDArray[Any]
Bad = tuple[int, ...]
"""The rows of the bad channels, sorted."""


@dataclass(slots=True)
class Block:
    """Consecutive samples of every channel of a stream, with their bad channels and events.

    Attributes
    ----------
    data : ndarray, shape (channels, samples)
        In SI units: tesla, or volts for triggers. The rows are those of the stream's `Layout`.
    first : int
        Index of the first sample. Index n is the same instant in every stream.
    stop : int
        Index of the sample after the last.
    samples : int
        The number of samples.
    bad : tuple of int
        Rows of the bad channels, sorted. Inside a chain they are the same throughout a block.
    invalid : tuple of int
        Internal to a chain: the bad rows whose values were unusable, and are replaced by zeros.
    events : tuple of Event
        The events that came with this block.
    time : int
        Unix nanoseconds of the first sample, or 0 where no clock is known.
    acquired : int
        Unix nanoseconds at which the driver handed over the newest sample that this block needed.
    """

    data: Array
    first: int
    bad: tuple[int, ...] = ()
    invalid: tuple[int, ...] = ()
    events: tuple[Event, ...] = ()
    time: int = 0
    acquired: int = 0

    @property
    def samples(self) -> int:
        return self.data.shape[1]

    @property
    def stop(self) -> int:
        return self.first + self.data.shape[1]

    def split(self, sample: int) -> tuple["Block", "Block"]:
        """Views of the parts before and from `sample`. The first part keeps events and time."""
        at = sample - self.first
        head, tail = self.data[:, :at], self.data[:, at:]
        return (
            Block(head, self.first, self.bad, self.invalid, self.events, self.time, self.acquired),
            Block(tail, sample, self.bad, self.invalid, acquired=self.acquired),
        )


def with_events(blocks: Iterable[Block], events: Iterable[Event]) -> Iterator[Block]:
    """Give each block the events up to its end that no earlier block got."""
    waiting = deque(sorted(events, key=lambda event: event.sample))
    for block in blocks:
        due = []
        while waiting and waiting[0].sample < block.stop:
            due.append(waiting.popleft())
        yield replace(block, events=tuple(due)) if due else block
