"""The channels that a buffer's header describes, in its chunks of names, scales and FIF."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, listing
from ...core.layout import Channel, Layout
from ..base import SourceInfo
from ..network.channels import in_si, infer_kind
from .fif import FifHeader, parse_fif
from .protocol import BufferHeader, MalformedReply, decode_text
from .settings import FieldTripSettings

_NAMES, _SCALES, _FIF = 1, 3, 8


def describe_header(header: BufferHeader, settings: FieldTripSettings) -> tuple[SourceInfo, Array]:
    """The source, and the (channels,) scale from the buffer's values to SI units."""
    fif = parse_fif(header.chunks[_FIF]) if _FIF in header.chunks else None
    names = _names(header, fif)
    if fif:
        rows = _rows_in_fif(names, fif)
        pairs = zip(rows, names, strict=True)
        channels = tuple(replace(fif.layout.channels[row], name=name) for row, name in pairs)
        stated = replace(fif.layout, channels=channels)
        # Writers calibrate what they send as floats. Integers are the converter's own counts.
        scale = fif.powers[rows] * (1.0 if header.dtype.kind == "f" else fif.calibrations[rows])
    else:
        stated = Layout(tuple(Channel(name, infer_kind(name, ""), "") for name in names))
        scale = np.ones(header.channels)
    if _SCALES in header.chunks:
        if len(header.chunks[_SCALES]) != 8 * header.channels:
            raise MalformedReply(f"scales for other than its {header.channels} channels")
        scale = np.frombuffer(header.chunks[_SCALES], "<f8")
    if wrong := [name for name, x in zip(names, scale, strict=True) if not 0 < abs(x) < math.inf]:
        raise MalformedReply(f"a scale of 0 or no number for {listing(wrong, limit=4)}")
    layout, to_si = in_si(stated, settings, "fieldtrip")
    details = {"driver": "fieldtrip", "host": settings.host, "data_type": header.dtype.name}
    line_hz = fif.line_hz if fif else None
    return SourceInfo(layout, header.rate, line_hz=line_hz, details=details), scale * to_si


def _names(header: BufferHeader, fif: FifHeader | None) -> list[str]:
    if _NAMES in header.chunks:
        listed = header.chunks[_NAMES].split(b"\0", header.channels)[: header.channels]
        names = [" ".join(decode_text(name).split()) for name in listed]
    else:
        names = list(fif.layout.names) if fif else [""] * header.channels
    if len(names) != header.channels:
        raise MalformedReply(f"{len(names)} names for its {header.channels} channels")
    names = [name or f"CH{number}" for number, name in enumerate(names, 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ConfigError(
            f"The buffer has more than one channel called {listing(repeated)}. Correct its writer."
        )
    return names


def _rows_in_fif(names: list[str], fif: FifHeader) -> list[int]:
    """By name, since a writer may send a selection; or in order, since FIF cuts long names."""
    rows = {name: row for row, name in enumerate(fif.layout.names)}
    if rows.keys() >= set(names):
        return [rows[name] for name in names]
    if len(rows) == len(names):
        return list(range(len(names)))
    missing = listing((name for name in names if name not in rows), limit=4)
    raise MalformedReply(f"a FIF header that lacks its channels {missing}")
