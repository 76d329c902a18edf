"""A preallocated ring buffer that is read by sample index."""

import threading
from collections import deque

import numpy as np

from .block import Block
from .errors import OpmdError


class Overrun(OpmdError):
    """A ring buffer's overrun: the samples that were asked for have been overwritten."""

    def __init__(self, wanted: int, start: int, stop: int) -> None:
        super().__init__(
            f"Sample {wanted} has left the history, which holds samples {start} to {stop}."
        )
        self.start, self.stop = start, stop


class Ring:
    """A ring buffer of a stream's newest `capacity` samples, as float32.

    It has one writer and any number of readers.
    """

    def __init__(self, channels: int, capacity: int) -> None:
        self.capacity = capacity
        # Filled, so that the memory is committed now and not during acquisition.
        self._data = np.full((capacity, channels), 0, dtype=np.float32)
        self._acquired = np.full(capacity, 0, dtype=np.int64)
        self._gaps: deque[tuple[int, int]] = deque()
        self._lock = threading.Lock()
        self._origin: int | None = None
        self.stop = 0
        """Index of the sample after the newest."""

    @property
    def start(self) -> int:
        """Index of the oldest available sample."""
        return max(self._origin or 0, self.stop - self.capacity)

    def write(self, block: Block) -> None:
        """Append a block. One that starts after `stop` leaves a gap."""
        if block.first < self.stop:
            raise ValueError(f"Sample {block.first} was already written.")
        rows = block.data.T[-self.capacity :]
        at = (block.stop - len(rows)) % self.capacity
        fits = min(len(rows), self.capacity - at)
        with self._lock:
            if self._origin is None:
                self._origin = block.first
            elif block.first > self.stop:
                self._gaps.append((self.stop, block.first))
            self._data[at : at + fits] = rows[:fits]
            self._acquired[at : at + fits] = block.acquired
            if fits < len(rows):
                self._data[: len(rows) - fits] = rows[fits:]
                self._acquired[: len(rows) - fits] = block.acquired
            self.stop = block.stop
            while self._gaps and self._gaps[0][1] <= self.start:
                self._gaps.popleft()

    def read(self, first: int, samples: int) -> Block:
        """Copy the unbroken segment that starts the range `first` to `first + samples`.

        The block ends early at a gap or at the newest sample. If `first` lies in a gap, the block
        starts where the gap ends, and is empty if the range ends sooner.
        """
        with self._lock:
            if first < self.start:
                raise Overrun(first, self.start, self.stop)
            stop = min(first + samples, self.stop)
            for lost, resumed in self._gaps:
                if lost <= first < resumed:
                    first = resumed
                elif first < lost < stop:
                    stop = lost
            count = max(0, stop - first)
            at = first % self.capacity
            fits = min(count, self.capacity - at)
            rows = np.concatenate((self._data[at : at + fits], self._data[: count - fits]))
            acquired = int(self._acquired[(stop - 1) % self.capacity]) if count else 0
        return Block(rows.T, first, acquired=acquired)
