"""The FIF header that a buffer can carry as a chunk.

Neuromag's writer leaves it little-endian, unlike any FIF file, so MNE cannot read it. Its tags are
read here, and MNE's description of a channel is made from them.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core import wire
from ...core.block import Array
from ...core.errors import OpmdError
from ...core.layout import Channel, Layout
from ...formats.mne.info import from_info
from .protocol import MalformedReply, decode_text

# The kinds of tag and of block, and the coordinate frames, by FIFF's numbers.
_FILE_ID, _BLOCK_START, _BLOCK_END = 100, 104, 105
_CH_INFO, _DIG_POINT, _COORD_TRANS, _LINE_FREQ, _LONG_NAME = 203, 213, 222, 235, 258
_MEAS_INFO_BLOCK, _ISOTRAK_BLOCK, _HPI_RESULT_BLOCK, _CH_INFO_BLOCK = 101, 107, 109, 113
_DEVICE, _HEAD = 1, 4


class FifHeader(NamedTuple):
    """What opmd uses of a FIF header."""

    layout: Layout
    calibrations: Array
    """(channels,): from a converter's counts to the channel's unit."""
    powers: Array
    """(channels,): from that unit to SI, as 1e-15 for fT."""
    line_hz: float | None


def parse_fif(chunk: bytes) -> FifHeader:
    order = next((o for o in "<>" if chunk.startswith(struct.pack(f"{o}i", _FILE_ID))), None)
    if order is None:
        raise MalformedReply("a FIF header that does not begin as FIF does")
    try:
        with np.errstate(all="ignore"):
            return _parse(chunk, order)
    except (struct.error, ValueError, OpmdError) as error:
        raise MalformedReply(f"a damaged FIF header ({str(error).partition('.')[0]})") from error


def _parse(chunk: bytes, order: str) -> FifHeader:
    channels, points, long_names, transform, line_hz = [], [], [], None, None
    for block, kind, body in _tags(chunk, order):
        if kind == _CH_INFO and block in (None, _MEAS_INFO_BLOCK):
            channels.append(_channel(body, order))
            if len(channels) > wire.MAX_CHANNELS:
                raise ValueError(f"more than {wire.MAX_CHANNELS} channels")
        elif kind == _LONG_NAME and block == _CH_INFO_BLOCK:
            long_names.append(decode_text(body))
        elif kind == _DIG_POINT and block == _ISOTRAK_BLOCK:
            point_kind, ident, *place = struct.unpack(f"{order}2i3f", body)
            points.append({"kind": point_kind, "ident": ident, "r": place, "coord_frame": _HEAD})
        elif kind == _COORD_TRANS and block in (None, _MEAS_INFO_BLOCK, _HPI_RESULT_BLOCK):
            transform = _device_to_head(body, order) or transform
        elif kind == _LINE_FREQ:
            (line_hz,) = struct.unpack(f"{order}f", body)
    if not channels:
        raise ValueError("no channels")
    for channel, name in zip(channels, long_names, strict=False):
        channel["ch_name"] = name
    info: Any = {"chs": channels, "dig": points, "dev_head_t": transform}
    layout = from_info(info)
    # A stimulus channel holds codes, although FIF gives it volts.
    coded = (Channel(c.name, c.kind, "") if c.kind == "trigger" else c for c in layout.channels)
    return FifHeader(
        replace(layout, channels=tuple(coded)),
        np.array([channel["range"] * channel["cal"] for channel in channels]),
        10.0 ** np.array([channel["unit_mul"] for channel in channels], float),
        line_hz if line_hz and 0 < line_hz <= 1000 else None,
    )


def _tags(chunk: bytes, order: str) -> Iterator[tuple[int | None, int, bytes]]:
    """The innermost block, the kind and the bytes of each tag. Blocks need not be closed."""
    head, blocks, at = struct.Struct(f"{order}iiIi"), [], 0
    while at < len(chunk):
        kind, _, size, _ = head.unpack_from(chunk, at)
        at += head.size + size
        if at > len(chunk):
            raise ValueError("cut short")
        body = chunk[at - size : at]
        if kind == _BLOCK_START:
            blocks += struct.unpack(f"{order}i", body)
        elif kind == _BLOCK_END:
            del blocks[-1:]
        else:
            yield blocks[-1] if blocks else None, kind, body


def _channel(body: bytes, order: str) -> dict[str, Any]:
    """An entry of MNE's `info["chs"]`."""
    _, _, kind, span, cal, coil, *loc, unit, power, name = struct.unpack(
        f"{order}3i2fi12f2i16s", body
    )
    return {
        "ch_name": decode_text(name),
        "kind": kind,
        "coil_type": coil,
        "coord_frame": _DEVICE,
        "loc": np.array(loc),
        "range": span,
        "cal": cal,
        "unit": unit,
        "unit_mul": power,
    }


def _device_to_head(body: bytes, order: str) -> dict[str, Any] | None:
    """MNE's `info["dev_head_t"]`, if the tag holds that transform."""
    source, target, *values = struct.unpack_from(f"{order}2i12f", body)
    if (source, target) != (_DEVICE, _HEAD):
        return None
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = np.reshape(values[:9], (3, 3)), values[9:]
    if not np.isfinite(matrix).all():
        raise ValueError("a transform that holds no numbers")
    return {"from": source, "to": target, "trans": matrix}
