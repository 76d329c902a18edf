"""The base class of every source of samples."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..core.block import Array, Block
from ..core.errors import OpmdError
from ..core.events import TriggerLines
from ..core.layout import Layout


@dataclass(frozen=True)
class SourceInfo:
    """A description of the samples that a driver delivers: their layout, rate and delay."""

    layout: Layout
    rate: float
    """The true rate in Hz."""
    delay_s: float = 0.0
    """How long after its instant a sample can be handed over, because of filters in the driver."""
    line_hz: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    """Plain values that go into a recording: the driver's name, ranges read back, a seed."""
    opening: Array | None = None
    """The first samples, where they are known ahead, as in a file."""
    trigger_lines: TriggerLines | None = None
    """The kind of each trigger line, where its values are known ahead."""


class Driver(ABC):
    """A source of samples. Only the acquisition thread calls `read`."""

    @abstractmethod
    def open(self) -> SourceInfo:
        """Start acquiring. Raises `ConfigError` if trying again cannot help."""

    @abstractmethod
    def read(self) -> Block | None:
        """Wait for the next block, or return None when the source has ended.

        The index starts at 0 and skips samples that were lost; the daemon reports the gap. A call
        returns within a few seconds, with an empty block if need be. The block's events may be
        `device` events, markers, or `channel` events that mask a channel or release it. A driver
        that has held a block back sets its `acquired`, to when its newest sample came.
        """

    def close(self) -> None:  # noqa: B027
        """Release the device or the file, if there is one."""

    def begin_empty_room(self, seconds: float) -> None:  # noqa: B027
        """Note that the next seconds count as an empty room. A simulator removes its subject."""

    def control_sensors(self, request: dict[str, Any]) -> dict[str, Any]:
        """Answer the op `sensors`, without waiting for a device."""
        raise OpmdError(
            "This daemon has no sensors to control: that takes an NI device or a Neuro-1."
        )
