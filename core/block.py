"""A stretch of consecutive samples."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from .events import Event

Array = NDArray[Any]
Bad = tuple[int, ...]
"""The rows of the masked channels, sorted."""


@dataclass(slots=True)
class Block:
    """Samples in SI units, with what is known about them."""

    data: Array
    """(channels, samples): tesla, or volts for triggers."""
    first: int
    """Index of the first sample. Index n is the same instant in every stream."""
    bad: tuple[int, ...] = ()
    """Masked channels, sorted. Inside a chain the mask is the same throughout a block."""
    invalid: tuple[int, ...] = ()
    """Inside a chain, the bad channels whose values were unusable and are replaced by zeros."""
    events: tuple[Event, ...] = ()
    """What the driver or a stage noticed while it made this block."""
    time: int = 0
    """Unix nanoseconds of the first sample, or 0 where no clock is known."""
    acquired: int = 0
    """Unix nanoseconds at which the driver handed over the newest sample that this block needed."""

    @property
    def samples(self) -> int:
        return self.data.shape[1]

    @property
    def stop(self) -> int:
        """Index of the sample after the last."""
        return self.first + self.data.shape[1]

    def split(self, sample: int) -> tuple["Block", "Block"]:
        """Views of the parts before and from `sample`. The first part keeps events and time."""
        at = sample - self.first
        head, tail = self.data[:, :at], self.data[:, at:]
        return (
            Block(head, self.first, self.bad, self.invalid, self.events, self.time, self.acquired),
            Block(tail, sample, self.bad, self.invalid, acquired=self.acquired),
        )
