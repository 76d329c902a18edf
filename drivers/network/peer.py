"""The base class of a protocol's client, and what it hands to `NetworkDriver`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...core import wire
from ...core.block import Array
from ...core.errors import ConfigError, OpmdError
from ...core.events import Event
from ..base import SourceInfo

POLL_S = 0.25
"""How long `Peer.receive` waits for samples."""
MAX_RATE = 100_000.0
MAX_VALUES_PER_S = 2e7
"""Channels times rate. LSL's library sets seconds of a stream aside as soon as it connects."""


class PeerLost(OpmdError):
    """A failure that connecting again may cure."""

    def __init__(self, message: str, reason: str = "connection") -> None:
        super().__init__(message)
        self.reason = reason
        """Of the gap that follows: `connection`, `stall`, `protocol` or `restart`."""


@dataclass(frozen=True)
class Chunk:
    """Consecutive samples from a peer, before they have an index."""

    data: Array
    """(channels, samples), in SI units. There may be no samples, if there are events."""
    lost: int | None = 0
    """The samples lost just before these. None if the peer's count or clock has started again."""
    backlog: int = 0
    """The newer samples that the peer is known to have measured already."""
    events: Sequence[Event] = ()
    """Their `sample` counts from the first sample of `data`, and may lie outside it."""


class Peer(ABC):
    """The client of one protocol. It keeps its place in the stream from connection to connection.

    Any method but `disconnect` and `close` may raise `PeerLost`.
    """

    title: str
    """How a sentence about the peer begins, such as "The Neuro-1 at 10.0.0.2:8089"."""

    @abstractmethod
    def connect(self) -> SourceInfo:
        """Connect, and describe the samples that this connection will give."""

    @abstractmethod
    def receive(self) -> Iterator[Chunk]:
        """Yield what has arrived, after waiting for it for about `POLL_S` at most."""

    @abstractmethod
    def disconnect(self) -> None:
        """End the connection, if there is one."""

    def close(self) -> None:
        """End everything, for good."""
        self.disconnect()


def check_size(title: str, channels: int, rate: float) -> None:
    """Refuse a stream that the daemon cannot carry, before anything is built for it."""
    possible = 0 < channels <= wire.MAX_CHANNELS and 1 <= rate <= MAX_RATE
    if not possible or channels * rate > MAX_VALUES_PER_S:
        raise ConfigError(
            f"{title} announces {channels} channels at {rate:g} Hz. The limits are 1 to "
            f"{wire.MAX_CHANNELS} channels, 1 to {MAX_RATE:g} Hz, and {MAX_VALUES_PER_S:,.0f} "
            "values a second. Check what it is sending."
        )


def marker(sample: int, text: str) -> Event:
    return Event(sample, "marker", {"text": text[: wire.MAX_MARKER_CHARACTERS]})
