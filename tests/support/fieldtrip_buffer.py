"""A stand-in for a FieldTrip buffer, written without the project's client.

A test fills it by its methods. Over TCP it answers a reader's requests.
"""

import struct
import threading

import numpy as np

from support.peers import Listener, in_pieces

TYPES = ["S1", "u1", "<u2", "<u4", "<u8", "i1", "<i2", "<i4", "<i8", "<f4", "<f8"]


def type_number(dtype):
    return [np.dtype(each) for each in TYPES].index(np.dtype(dtype))


def header_bytes(channels, rate, dtype, chunks, samples=0, events=0):
    tail = b"".join(struct.pack("<II", kind, len(body)) + body for kind, body in chunks.items())
    head = struct.pack("<IIIfII", channels, samples, events, rate, type_number(dtype), len(tail))
    return head + tail


def data_bytes(values):
    samples, channels = values.shape
    head = struct.pack("<IIII", channels, samples, type_number(values.dtype), values.nbytes)
    return head + values.tobytes()


def event_bytes(sample, kind, value):
    kind, value = (
        np.frombuffer(x.encode(), "S1") if isinstance(x, str) else np.atleast_1d(x)
        for x in (kind, value)
    )
    sizes = (type_number(kind.dtype), kind.size, type_number(value.dtype), value.size)
    body = kind.tobytes() + value.tobytes()
    return struct.pack("<IIIIiiiI", *sizes, sample, 0, 0, len(body)) + body


def names_chunk(names):
    return b"".join(name.encode() + b"\0" for name in names)


class FieldTripBuffer:
    """A buffer on loopback that keeps its last `ring` samples and `event_ring` events."""

    def __init__(self, ring=100_000, event_ring=100):
        self._ring, self._event_ring = ring, event_ring
        self.changed = threading.Condition()
        """Hold it, and readers see several changes as one."""
        self.alter = bytes
        """Applied to every reply."""
        self._header = None
        self.listener = Listener(self._serve)
        self.settings = {"port": self.listener.port}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.listener.close()

    def put_header(self, channels, rate=1000.0, dtype="<f4", chunks=None):
        with self.changed:
            self._header = (channels, rate, dtype, chunks or {})
            self.values, self._events = np.empty((0, channels), dtype), []

    def put(self, values):
        """(samples, channels)."""
        with self.changed:
            self.values = np.concatenate((self.values, values.astype(self.values.dtype)))
            self.changed.notify_all()

    def put_event(self, sample, kind, value):
        with self.changed:
            self._events.append(event_bytes(sample, kind, value))
            self.changed.notify_all()

    def flush_samples(self):
        with self.changed:
            self.values = self.values[:0]

    def _serve(self, connection):
        stream = connection.makefile("rb")
        while head := stream.read(8):
            _, command, size = struct.unpack("<HHI", head)
            numbers = struct.unpack(f"<{size // 4}I", stream.read(size))
            with self.changed:
                body = self._answer(command, numbers) if self._header else None
            answer = command & 0xF00 | (5 if body is None else 4)
            reply = self.alter(struct.pack("<HHI", 1, answer, len(body or b"")) + (body or b""))
            for piece in in_pieces(reply, (3, 11, 29)):
                connection.sendall(piece)

    def _answer(self, command, numbers):
        if command == 0x201:
            return header_bytes(*self._header, len(self.values), len(self._events))
        if command == 0x402:
            samples, events, milliseconds = numbers
            self.changed.wait_for(
                lambda: len(self.values) > samples or len(self._events) > events, milliseconds / 1e3
            )
            return struct.pack("<II", len(self.values), len(self._events))
        held, ring, encode = {
            0x202: (self.values, self._ring, data_bytes),
            0x203: (self._events, self._event_ring, b"".join),
        }[command]
        first, last = numbers
        return (
            encode(held[first : last + 1])
            if len(held) - ring <= first <= last < len(held)
            else None
        )
