"""The reader of a FieldTrip buffer's samples and events."""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from ...core.block import Array
from ..base import SourceInfo
from ..network.channels import scaled
from ..network.peer import POLL_S, Chunk, Peer, PeerLost, check_size, marker
from ..network.tcp import TcpConnection
from .header import describe_header
from .protocol import MAX_REPLY_BYTES, BufferClient, BufferEvent, BufferHeader, MalformedReply
from .settings import FieldTripSettings

log = logging.getLogger(__name__)

_EVENTS_AT_ONCE = 100


class FieldTripPeer(Peer):
    """A reader that starts at a buffer's newest sample, and then takes every one.

    The protocol does not announce a new header or a flush, and a count that has started again can
    have passed ours. So the header is compared after every read, and each read takes the last
    sample again, which must not have changed.
    """

    def __init__(self, settings: FieldTripSettings) -> None:
        self.title = settings.title()
        self._settings = settings
        self._client: BufferClient | None = None
        self._header: BufferHeader | None = None
        # In the buffer's counts: what to read next, and what was read last.
        self._next = self._next_event = 0
        self._last_sample: bytes | None = None
        self._last_event: list[BufferEvent] | None = None
        self._lost: int | None = 0
        self._margin = 0

    def connect(self) -> SourceInfo:
        host, port, timeout_s = self._settings.host, self._settings.port, self._settings.timeout_s
        self._client = client = BufferClient(TcpConnection(self.title, host, port, timeout_s))
        if (header := client.header()) is None:
            raise PeerLost(f"{self.title} has no header. Start the program that fills it.", "stall")
        check_size(self.title, header.channels, header.rate)
        source, self._scale = describe_header(header, self._settings)
        if self._header is None:
            self._next, self._next_event = header.samples, header.events
            if header.events:
                self._last_event = client.events(header.events - 1, header.events)
        elif header != self._header:
            self._rewind(client)
        self._header = header
        fitting = MAX_REPLY_BYTES // 2 // (header.channels * header.dtype.itemsize)
        self._most = max(1, min(round(POLL_S * header.rate), fitting))
        return source

    def receive(self) -> Iterator[Chunk]:
        client = self._client
        assert client is not None
        samples, events = client.wait(self._next, self._next_event, POLL_S) or self._counts(client)
        if samples < self._next:
            self._restart(client)
        if events < self._next_event:
            self._next_event, self._last_event = 0, None
        values = self._read_samples(client, samples)
        # Events wait while a gap is open, since they are placed from the sample after it.
        due = events > self._next_event and (len(values) > 0 or self._lost == 0)
        found = self._read_events(client, events) if due else []
        if not len(values) and not found:
            return
        self._counts(client)

        # A late connection fault has left the place unchanged up to here.
        first, lost = self._next, self._lost
        if len(values):
            self._next, self._last_sample = first + len(values), values[-1].tobytes()
            self._lost = self._margin = 0
        if found:
            self._next_event, self._last_event = self._next_event + len(found), found[-1:]
        markers = [
            marker(event.sample - first if event.sample >= 0 else samples - first, _label(event))
            for event in found
        ]
        yield Chunk(scaled(values.T, self._scale), lost, samples - self._next, markers)

    def disconnect(self) -> None:
        if self._client:
            self._client.close()

    def _counts(self, client: BufferClient) -> tuple[int, int]:
        """The counts of samples and events, from a header that must still be the same."""
        header = client.header()
        if header is None or header != self._header:
            self._restart(client)
        return header.samples, header.events

    def _read_samples(self, client: BufferClient, count: int) -> Array:
        """(samples, channels) from the next one on. None, if that has left the ring."""
        assert self._header is not None
        nothing = np.empty((0, self._header.channels))
        if count == self._next:
            return nothing
        overlap = int(self._last_sample is not None)
        values = client.data(self._next - overlap, min(count, self._next + self._most))
        if values is None:
            self._skip_to_ring(client, count)
            return nothing
        if (values.shape[1], values.dtype) != (self._header.channels, self._header.dtype):
            self._counts(client)
            raise MalformedReply("samples that do not fit its header")
        if overlap and values[0].tobytes() != self._last_sample:
            self._restart(client)
        return values[overlap:]

    def _skip_to_ring(self, client: BufferClient, count: int) -> None:
        """Go on from the oldest sample that is left. No request names it, so it is searched for."""
        asked = range(self._next, count)
        gone = bisect_left(asked, True, key=lambda at: client.data(at, at + 1) is not None)
        if gone == len(asked):
            return  # Even the newest is gone: the counts of the next poll will tell why.
        # The ring moves on meanwhile. Each time that it wins the race, more is left to it.
        gone = min(gone + self._margin, len(asked) - 1)
        self._margin = 2 * self._margin + max(1, self._most // 16)
        self._next, self._last_sample = self._next + gone, None
        if self._lost is not None:
            self._lost += gone

    def _read_events(self, client: BufferClient, count: int) -> list[BufferEvent]:
        asked = range(self._next_event, count)
        stop = min(count, asked.start + _EVENTS_AT_ONCE)
        try:
            if found := client.events(asked.start, stop):
                return found
            gone = bisect_left(asked, True, key=lambda at: bool(client.events(at, at + 1)))
        except MalformedReply:
            # Asking again would meet the same reply, and no sample would ever be read.
            self._skip_events(stop - asked.start)
            raise
        self._skip_events(gone)
        return []

    def _skip_events(self, count: int) -> None:
        if count:
            log.warning("%s cannot give %d of its events. They are lost.", self.title, count)
            self._next_event, self._last_event = self._next_event + count, None

    def _restart(self, client: BufferClient) -> NoReturn:
        self._rewind(client)
        raise PeerLost(f"{self.title} was flushed, or has a new header.", "restart")

    def _rewind(self, client: BufferClient) -> None:
        """Go to the start of a buffer that has begun again. A flush of samples keeps the events."""
        self._next, self._last_sample, self._lost = 0, None, None
        read = self._next_event
        if not self._last_event or client.events(read - 1, read) != self._last_event:
            self._next_event, self._last_event = 0, None


def _label(event: BufferEvent) -> str:
    """Its type and its value, joined by a slash as MNE joins tags."""
    return "/".join(filter(None, (event.type, event.value))) or "event"
