"""The recent past of the streams and events, for clients that fall behind."""

import threading
from bisect import bisect_right
from collections import deque
from itertools import islice
from typing import Any

import numpy as np

from ...core.block import Block
from ...core.ring import Ring

_MAX_EVENTS = 50_000
_MIN_EVENTS = 1000


class StreamHistory:
    """A ring of samples, with the masks that went with them."""

    def __init__(self, channels: int, capacity: int) -> None:
        self.channels = channels
        self.ring = Ring(channels, capacity)
        # The run starts at 0 even if its first samples are lost.
        self.ring.write(Block(np.empty((channels, 0)), 0))
        self.latency_s = 0.0
        """From the driver's hand-over to publication, for the newest block."""
        self._masks: list[tuple[int, tuple[int, ...]]] = [(0, ())]

    def write(self, block: Block) -> None:
        if block.bad != self._masks[-1][1]:
            # A new list, since other threads read the old one.
            kept = self._masks[_in_force(self._masks, self.ring.start) :]
            self._masks = [*kept, (block.first, block.bad)]
        self.ring.write(block)

    def read(self, first: int, samples: int) -> Block:
        block = self.ring.read(first, samples)
        masks = self._masks
        during = masks[_in_force(masks, block.first) : _in_force(masks, block.stop - 1) + 1]
        block.bad = tuple(sorted({row for _, bad in during for row in bad}))
        return block


def _in_force(masks: list[tuple[int, tuple[int, ...]]], sample: int) -> int:
    return max(0, bisect_right(masks, sample, key=lambda mask: mask[0]) - 1)


class EventHistory:
    """Published events in the order of their ids."""

    def __init__(self) -> None:
        self.next_id = 0
        # Each with the raw sample at which it was published, since a marker may name any sample.
        self._events: deque[tuple[int, dict[str, Any]]] = deque(maxlen=_MAX_EVENTS)
        self._lock = threading.Lock()

    def add(self, message: dict[str, Any], now: int) -> None:
        with self._lock:
            self._events.append((max(now, message["sample"]), message))
            self.next_id += 1

    def since(self, number: int) -> tuple[list[dict[str, Any]], int, int]:
        """The events from the id `number` on, the lowest id that is available, and the next id."""
        with self._lock:
            oldest = self.next_id - len(self._events)
            skipped = min(max(0, number - oldest), len(self._events))
            events = [message for _, message in islice(self._events, skipped, None)]
            return events, oldest, self.next_id

    def forget(self, before: int) -> None:
        with self._lock:
            while len(self._events) > _MIN_EVENTS and self._events[0][0] < before:
                self._events.popleft()
