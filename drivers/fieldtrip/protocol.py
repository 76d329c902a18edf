"""Version 1 of the FieldTrip buffer's protocol: the requests of a reader, and their replies.

The server answers in the client's byte order, which here is little-endian.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ..network.peer import PeerLost
from ..network.tcp import TcpConnection

MAX_REPLY_BYTES = 16 * 1024**2
"""A longer reply is refused unread."""

_VERSION = 1
_GET_HDR, _GET_DAT, _GET_EVT, _GET_OK = 0x201, 0x202, 0x203, 0x204
_WAIT_DAT, _WAIT_OK = 0x402, 0x404
_MESSAGE, _HEADER = struct.Struct("<HHI"), struct.Struct("<IIIfII")
_DATA, _EVENT, _PAIR = struct.Struct("<IIII"), struct.Struct("<IIIIiiiI"), struct.Struct("<II")
# By their numbers in the protocol. The first is char.
_TYPES = ("i1", "u1", "<u2", "<u4", "<u8", "i1", "<i2", "<i4", "<i8", "<f4", "<f8")
# Of an event's type or value that is a list, no more numbers than these can fit into a marker.
_MAX_NUMBERS = 500


class MalformedReply(PeerLost):
    """A reply that breaks the protocol, or a limit."""

    def __init__(self, fault: str) -> None:
        super().__init__(
            f"The FieldTrip buffer sent {fault}. Check that this port is a buffer's.", "protocol"
        )


@dataclass(frozen=True)
class BufferHeader:
    """A buffer's header. Two are equal if they differ only in their counts."""

    channels: int
    rate: float
    dtype: np.dtype
    chunks: Mapping[int, bytes]
    """By their type."""
    samples: int = field(compare=False)
    events: int = field(compare=False)


class BufferEvent(NamedTuple):
    """An event, with its type and its value as text."""

    sample: int
    type: str
    value: str


class BufferClient:
    """A reader's connection to a buffer. A request that the buffer refuses gives None."""

    def __init__(self, connection: TcpConnection) -> None:
        self._connection = connection

    def close(self) -> None:
        self._connection.close()

    def header(self) -> BufferHeader | None:
        body = self._request(_GET_HDR, b"", _GET_OK)
        return None if body is None else parse_header(body)

    def data(self, first: int, stop: int) -> Array | None:
        """(samples, channels), in the buffer's own type."""
        body = self._request(_GET_DAT, _PAIR.pack(first, stop - 1), _GET_OK)
        return None if body is None else parse_data(body, stop - first)

    def events(self, first: int, stop: int) -> list[BufferEvent] | None:
        body = self._request(_GET_EVT, _PAIR.pack(first, stop - 1), _GET_OK)
        return None if body is None else parse_events(body)

    def wait(self, samples: int, events: int, wait_s: float) -> tuple[int, int] | None:
        """The counts of samples and events, once either exceeds the one given or after `wait_s`."""
        request = struct.pack("<III", samples, events, round(1e3 * wait_s))
        body = self._request(_WAIT_DAT, request, _WAIT_OK, wait_s)
        return None if body is None else _unpack(_PAIR, body, "counts")

    def _request(self, command: int, body: bytes, good: int, wait_s: float = 0.0) -> bytes | None:
        connection = self._connection
        connection.send(_MESSAGE.pack(_VERSION, command, len(body)) + body)
        version, answer, size = _MESSAGE.unpack(connection.receive_exactly(_MESSAGE.size, wait_s))
        if version != _VERSION or answer not in (good, good + 1):
            raise MalformedReply(f"the reply {answer:#x} of version {version} to {command:#x}")
        if size > MAX_REPLY_BYTES:
            raise MalformedReply(f"a reply of {size} bytes, where the limit is {MAX_REPLY_BYTES}")
        reply = connection.receive_exactly(size)
        return reply if answer == good else None


def parse_header(body: bytes) -> BufferHeader:
    channels, samples, events, rate, data_type, size = _unpack(_HEADER, body, "a header")
    if size != len(body) - _HEADER.size:
        raise MalformedReply("a header whose chunks do not have the length that it states")
    chunks, at = {}, _HEADER.size
    while at < len(body):
        kind, size = _unpack(_PAIR, body, "a header", at)
        at += _PAIR.size + size
        if at > len(body):
            raise MalformedReply(f"a header whose chunk of type {kind} is cut short")
        chunks[kind] = body[at - size : at]
    return BufferHeader(channels, rate, _dtype(data_type), chunks, samples, events)


def parse_data(body: bytes, asked: int) -> Array:
    channels, samples, data_type, size = _unpack(_DATA, body, "samples")
    dtype = _dtype(data_type)
    if (
        samples != asked
        or not size == channels * samples * dtype.itemsize == len(body) - _DATA.size
    ):
        raise MalformedReply(f"{len(body)} bytes as {samples} samples, when asked for {asked}")
    return np.frombuffer(body, dtype, offset=_DATA.size).reshape(samples, channels)


def parse_events(body: bytes) -> list[BufferEvent]:
    events, at = [], 0
    while at < len(body):
        type_type, types, value_type, values, sample, _, _, size = _unpack(
            _EVENT, body, "an event", at
        )
        start = at + _EVENT.size
        middle = start + types * _dtype(type_type).itemsize
        stop = middle + values * _dtype(value_type).itemsize
        at = start + size
        if not stop <= at <= len(body):
            raise MalformedReply("an event that does not have the length that it states")
        words = _text(body[start:middle], type_type), _text(body[middle:stop], value_type)
        events.append(BufferEvent(sample, *words))
    return events


def decode_text(raw: bytes) -> str:
    """The protocol names no encoding. What is not UTF-8 is taken as MATLAB's usual Latin-1."""
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _text(raw: bytes, data_type: int) -> str:
    if data_type == 0:
        return decode_text(raw)
    numbers = np.frombuffer(raw, _dtype(data_type))[:_MAX_NUMBERS]
    return " ".join(str(number).removesuffix(".0") for number in numbers)


def _dtype(data_type: int) -> np.dtype:
    if data_type >= len(_TYPES):
        raise MalformedReply(f"values of the unknown type {data_type}")
    return np.dtype(_TYPES[data_type])


def _unpack(form: struct.Struct, body: bytes, what: str, at: int = 0) -> tuple:
    if len(body) < at + form.size:
        raise MalformedReply(f"{what} cut short")
    return form.unpack_from(body, at)
