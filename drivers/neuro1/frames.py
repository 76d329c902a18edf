"""The frames of a Neuro-1's ports.

A frame is `KCLB`; four little-endian uint32 (its number, the payload's length, `rows`, `cols`);
the payload; `DNEB`; a checksum of unknown kind; and `KCLB` again.
"""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core import wire
from ...core.block import Array

MAX_PAYLOAD_BYTES = 4 * 1024**2
"""64 times the largest that is known. A header that claims more is damaged."""
FRAME_S = 0.042667
"""The span of a frame of samples, at every rate."""

_MARK, _END_MARK = b"KCLB", b"DNEB"
_HEADER, _TRAILER = struct.Struct("<4s4I"), struct.Struct("<4sI4s")


class Frame(NamedTuple):
    """One whole frame. On the sample port, `rows` counts sensors and `cols` is the rate in Hz."""

    number: int
    rows: int
    cols: int
    payload: bytes


def sample_bytes(rows: int, cols: int) -> int:
    """The payload of a frame of samples: float32, for three axes and the auxiliary block."""
    return 4 * 4 * rows * round(FRAME_S * cols)


def text_bytes(rows: int, cols: int) -> int:
    return rows * cols


def samples_of(frame: Frame) -> Array:
    """(4 × rows, samples): all X, all Y, all Z, and the auxiliary block."""
    return np.frombuffer(frame.payload, "<f4").reshape(4 * frame.rows, -1)


class FrameParser:
    """An incremental parser of frames, which may be split anywhere, cut short or damaged.

    After a bad frame it tries each later `KCLB` as the start of one, so no whole frame is lost.
    It never holds more than one frame's bytes beyond those of the last call.
    """

    def __init__(self, payload_bytes: Callable[[int, int], int]) -> None:
        """`payload_bytes` gives the length that goes with `rows` and `cols`."""
        self._payload_bytes = payload_bytes
        self._buffer = bytearray()
        self.fault = ""
        """What was wrong with the first bytes that were skipped."""

    def process(self, received: bytes) -> list[Frame]:
        buffer, frames = self._buffer, []
        buffer += received
        while len(buffer) >= _HEADER.size:
            mark, number, size, rows, cols = _HEADER.unpack_from(buffer)
            stop = _HEADER.size + size
            if buffer.startswith(2 * _MARK):
                del buffer[: len(_MARK)]
            elif mark != _MARK:
                self._skip("bytes that are no frame")
            elif size > MAX_PAYLOAD_BYTES:
                self._skip(f"a frame of {size} bytes, where the limit is {MAX_PAYLOAD_BYTES}")
            elif not 0 < size == self._payload_bytes(rows, cols) or 4 * rows > wire.MAX_CHANNELS:
                self._skip(f"a frame of {size} bytes, which do not fit {rows} rows of {cols}")
            elif len(buffer) < stop + _TRAILER.size:
                break
            elif _TRAILER.unpack_from(buffer, stop)[::2] != (_END_MARK, _MARK):
                self._skip("a frame that does not end where its header says")
            else:
                frames.append(Frame(number, rows, cols, bytes(buffer[_HEADER.size : stop])))
                # The closing mark stays: if this frame lacked its own, that is the next one's.
                del buffer[: stop + _TRAILER.size - len(_MARK)]
        return frames

    def _skip(self, fault: str) -> None:
        self.fault = self.fault or fault
        start = self._buffer.find(_MARK, 1)
        del self._buffer[: start if start > 0 else 1 - len(_MARK)]
