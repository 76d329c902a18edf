"""The append-only writer of FIL. It stores tesla, so that a file equals the wire bit for bit."""

import errno
import hashlib
import os
import threading
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.layout import Layout
from ..recording import CHUNK_VALUES
from ..store.output import staged_sidecar, write_json
from ..store.sharing import replace
from ..tables.dates import to_datetime
from ..tables.delimited import write_table
from ..tables.positions import write_positions
from ..tables.text import read_json
from .files import FORMAT_VERSION, FilFiles, Sidecar

_TYPES = {"primary": "MEGMAG", "reference": "MEGREFMAG", "trigger": "TRIG", "aux": "MISC"}
_STATUS = {False: "good", True: "bad"}


def write_sidecars(
    path: Path,
    layout: Layout,
    rate: float,
    *,
    first: int = 0,
    start_ns: int = 0,
    line_hz: float | None = None,
    details: Mapping[str, Any] | None = None,
    bad: Collection[str] = (),
    aux_types: Mapping[str, str] | None = None,
    double: bool = False,
) -> None:
    """Write or replace, each atomically, the sidecars of the `_meg.bin` at `path`.

    `details` become keys of `_meg.json`, such as `TaskName`, and a reader's `details` again.
    """
    files = FilFiles(path)
    if unprintable := [name for name in layout.names if not name.isprintable()]:
        raise OpmdError(f"The channel name {unprintable[0]!r} cannot stand in a table. Rename it.")
    special = aux_types or {}
    types = {
        c.name: (c.kind == "aux" and special.get(c.name)) or _TYPES[c.kind] for c in layout.channels
    }
    rows = [
        (c.name, types[c.name], c.unit or "n/a", _STATUS[c.name in bad], c.limit or "n/a")
        for c in layout.channels
    ]
    with staged_sidecar(files.sidecar("channels.tsv")) as draft:
        write_table(draft, ("name", "type", "units", "status", "limit"), rows)
    if placed := [channel for channel in layout.channels if channel.is_placed]:
        with staged_sidecar(files.sidecar("positions.tsv")) as draft:
            write_positions(draft, placed, state_unit=False)
    # MNE fails on this file unless it has all three points.
    if {"nasion", "lpa", "rpa"} <= layout.fiducials.keys():
        write_json(files.sidecar("coordsystem.json"), _coordinate_system(layout))
    start = to_datetime(start_ns).isoformat() if start_ns else None
    described = {
        "SamplingFrequency": float(rate),
        "PowerLineFrequency": line_hz and float(line_hz),
        "FormatVersion": FORMAT_VERSION,
        "FirstSample": first,
        "StartTime": start,
        "StartTimeNs": start_ns,
        "Precision": "double" if double else "single",
        "PositionUnits": "mm",
        "Fiducials": dict(layout.fiducials),
        "DeviceToHead": layout.device_to_head,
    }
    # Not in `_coordsystem.json`, where MNE expects the fiducials alone.
    points = {"HeadCoils": layout.head_coils, "HeadShape": layout.head_shape}
    described |= {key: group for key, group in points.items() if group}
    extra = {key: x for key, x in (details or {}).items() if key not in Sidecar.model_fields}
    write_json(files.sidecar("meg.json"), described | extra)


def update_sidecar(path: Path, **keys: Any) -> None:
    """Change keys of the `_meg.json` that goes with the `_meg.bin` at `path`."""
    sidecar = FilFiles(path).sidecar("meg.json")
    write_json(sidecar, read_json(sidecar) | keys)


class Appender:
    """A writer of whole samples to a new `_meg.bin`, with no buffer that a kill could lose.

    The file has a hidden name until it holds samples, since no reader opens an empty one.
    """

    def __init__(self, path: Path, channels: int, double: bool = False) -> None:
        self.path = path
        self.samples = 0
        self._channels = channels
        self._dtype = np.dtype(">f8" if double else ">f4")
        self._checksum = hashlib.sha256()
        if path.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))
        self._hidden: Path | None = path.with_name(f".{path.name}.part")
        self._file = self._hidden.open("wb", buffering=0)
        self._reopening = threading.Lock()

    def append(self, data: Array) -> None:
        """Write (channels, samples). After an OSError the file ends as it did before the call."""
        with np.errstate(over="ignore"):
            content = np.ascontiguousarray(data.T, self._dtype).reshape(-1).view(np.uint8).data
        try:
            written = 0
            while written < len(content):
                written += self._file.write(content[written:])
        except OSError:
            with suppress(OSError):
                size = self._dtype.itemsize * self._channels * self.samples
                self._file.truncate(self._file.seek(size))
            raise
        self._checksum.update(content)
        self.samples += data.shape[1]
        if self.samples:
            self._unhide()

    def _unhide(self) -> None:
        if self._hidden:
            # Windows renames no open file.
            with self._reopening:
                self._file.close()
                replace(self._hidden, self.path)
                self._hidden, self._file = None, self.path.open("ab", buffering=0)

    def append_zeros(self, samples: int) -> None:
        step = max(1, CHUNK_VALUES // self._channels)
        for done in range(0, samples, step):
            self.append(np.zeros((self._channels, min(step, samples - done)), np.float32))

    def sync(self) -> None:
        """Wait until the disk has what was appended. Another thread may call this."""
        with self._reopening:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Close without a checksum, as after a failure."""
        self._file.close()
        if self._hidden:
            self._hidden.unlink(missing_ok=True)

    def finish(self) -> None:
        """Close cleanly: put the length and the checksum into the `_meg.json`."""
        self._unhide()
        with self._file:
            self.sync()
        update_sidecar(self.path, Samples=self.samples, SHA256=self._checksum.hexdigest())


def _coordinate_system(layout: Layout) -> dict[str, Any]:
    names = {"nas": "nasion", "lpa": "lpa", "rpa": "rpa"}
    return {
        "MEGCoordinateSystem": "Other",
        "MEGCoordinateUnits": "mm",
        "MEGCoordinateSystemDescription": "The frame of the sensors",
        "HeadCoilCoordinates": {
            short: [1e3 * x for x in layout.fiducials[name]] for short, name in names.items()
        },
        "HeadCoilCoordinateSystem": "Other",
        "HeadCoilCoordinateUnits": "mm",
    }
