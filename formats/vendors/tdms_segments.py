"""What the segments of a TDMS file show, and npTDMS does not: their starts, and a torn end.

npTDMS keeps only the last value of a property, though each segment may state its own start.

References
----------
National Instruments, TDMS File Format Internal Structure.
"""

import os
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction
from typing import IO, Any, Literal

_LEAD_IN_BYTES = 28
_HAS_METADATA, _HAS_NEW_LIST, _HAS_DATA, _IS_BIG_ENDIAN = 1 << 1, 1 << 2, 1 << 3, 1 << 6
_STILL_OPEN = 2**64 - 1
_NO_DATA, _SAME_INDEX = 0xFFFFFFFF, 0
# By the mark that opens a DAQmx index: the bytes of each of its scalers.
_SCALER_BYTES = {0x1269: 20, 0x126A: 17, 0x1369: 17}
_STRING, _TIME_STAMP = 0x20, 0x44
_NUMBERS = {**dict(zip(range(1, 11), "bhiqBHIQfd", strict=True)), 0x19: "f", 0x1A: "d", 0x21: "?"}
_BYTES = {
    **{kind: struct.calcsize(f"<{code}") for kind, code in _NUMBERS.items()},
    0: 0,
    0x0B: 16,
    0x1B: 16,
    _TIME_STAMP: 16,
    0x08000C: 8,
    0x10000D: 16,
}


@dataclass
class Segments:
    """The summary of a file's segments."""

    starts: dict[str, dict[int, tuple[Fraction, float]]] = field(default_factory=dict)
    """By a channel's path, then by the number of its values before: each stated `wf_start_time`,
    in seconds from 1904, and `wf_start_offset`."""
    end: Literal["whole", "torn", "cut"] = "whole"
    """`torn`: the writer stopped within a write. `cut`: bytes that were written are missing."""


def read_segments(stream: IO[bytes]) -> Segments:
    """Raises `struct.error`, `KeyError` or `ValueError` if the file is damaged."""
    found, listed, size, at = Segments(), _Objects(), stream.seek(0, os.SEEK_END), 0
    while at < size:
        stream.seek(at)
        lead_in = stream.read(_LEAD_IN_BYTES)
        if len(lead_in) < _LEAD_IN_BYTES:
            return Segments(found.starts, "cut")
        tag, contents = struct.unpack("<4sI", lead_in[:8])
        order = ">" if contents & _IS_BIG_ENDIAN else "<"
        length, described = struct.unpack(f"{order}QQ", lead_in[12:])
        is_open, left = length == _STILL_OPEN, size - at - _LEAD_IN_BYTES
        if tag != b"TDSm" or (not is_open and described > length):
            raise ValueError("not a segment")
        if (described if is_open else length) > left:
            return Segments(found.starts, "torn" if is_open else "cut")
        length = left if is_open else length
        if contents & _HAS_METADATA:
            listed.update(_Metadata(stream.read(described), order), contents & _HAS_NEW_LIST, found)
        if contents & _HAS_DATA and listed.add_values(length - described):
            found.end = "torn"
        at += _LEAD_IN_BYTES + length
    return found


class _Metadata:
    """A reader of the fields in one segment's metadata, in order."""

    def __init__(self, content: bytes, order: str) -> None:
        self._content, self._order, self._at = content, order, 0

    def number(self, code: str = "I") -> Any:
        return struct.unpack(self._order + code, self.take(struct.calcsize(f"<{code}")))[0]

    def take(self, size: int) -> bytes:
        self._at += size
        return self._content[self._at - size : self._at]

    def text(self) -> str:
        return self.take(self.number()).decode(errors="replace")

    def value(self) -> Any:
        if (kind := self.number()) in _NUMBERS:
            return self.number(_NUMBERS[kind])
        if kind == _TIME_STAMP:
            # Seconds and their fraction make one number of 128 bits.
            order = "big" if self._order == ">" else "little"
            return Fraction(int.from_bytes(self.take(16), order, signed=True), 2**64)
        return self.text() if kind == _STRING else self.take(_BYTES[kind])


class _Objects:
    """The channels that have data in the current segment, and their lengths so far."""

    def __init__(self) -> None:
        # By path: the values in a chunk, and the bytes of each buffer that holds them.
        self._indexes: dict[str, tuple[int, dict[object, int]]] = {}
        self._active: set[str] = set()
        self._lengths: dict[str, int] = defaultdict(int)

    def update(self, metadata: _Metadata, is_new_list: int, found: Segments) -> None:
        if is_new_list:
            self._active.clear()
        for _ in range(metadata.number()):
            path = metadata.text()
            if (index := metadata.number()) == _NO_DATA:
                self._active.discard(path)
            else:
                self._active.add(path)
                if index != _SAME_INDEX:
                    self._indexes[path] = _read_index(metadata, index, path)
            stated = {metadata.text(): metadata.value() for _ in range(metadata.number())}
            time, offset = stated.get("wf_start_time"), stated.get("wf_start_offset")
            if isinstance(time, Fraction) or isinstance(offset, int | float):
                starts = found.starts.setdefault(path, {})
                before = next(reversed(starts.values()), (Fraction(0), 0.0))
                start = (
                    time if isinstance(time, Fraction) else before[0],
                    offset if isinstance(offset, int | float) else before[1],
                )
                # The first start is the channel's, however late it is written. A writer that
                # repeats it in each segment states no new one.
                if not starts or (start[0] and not before[0]):
                    found.starts[path] = {0: start}
                elif start != before:
                    starts[self._lengths[path]] = start

    def add_values(self, data_bytes: int) -> int:
        """Count a segment's values, and return the bytes left over after its last whole chunk."""
        buffers = {key: n for path in self._active for key, n in self._indexes[path][1].items()}
        if not (chunk_bytes := sum(buffers.values())):
            return 0
        for path in self._active:
            self._lengths[path] += data_bytes // chunk_bytes * self._indexes[path][0]
        return data_bytes % chunk_bytes


def _read_index(metadata: _Metadata, index: int, path: str) -> tuple[int, dict[object, int]]:
    kind, _, values = metadata.number(), metadata.number(), metadata.number("Q")
    if index not in _SCALER_BYTES:
        return values, {path: metadata.number("Q") if kind == _STRING else values * _BYTES[kind]}
    # DAQmx's channels share their buffers. Each scaler names one, after its own type.
    used = set()
    for _ in range(metadata.number()):
        used.add((metadata.number(), metadata.number())[1])
        metadata.take(_SCALER_BYTES[index] - 8)
    widths = [metadata.number() for _ in range(metadata.number())]
    return values, {number: values * width for number, width in enumerate(widths) if number in used}
