"""The reader of FIL recordings: ours, and other people's in either dialect."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError
from ...core.events import Event
from ...core.layout import Layout
from ...core.spans import with_listed_bad
from ..layouts import apply_layout
from ..recording import ReadOptions, Recording
from ..store.interleaved import Interleaved
from ..store.run_paths import RunPaths
from ..tables.dates import parse_date
from ..tables.delimited import is_missing
from ..tables.events import read_events
from ..tables.units import layout_in_si
from .files import FilFiles, Sidecar
from .sidecars import ChannelTable, acquired_ns, read_landmarks


def read_fil(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    files = FilFiles(path)
    table, sidecar = ChannelTable(files.find("channels.tsv")), files.description()
    ours = sidecar.FormatVersion is not None
    # What opmd has written is complete, and inherits nothing from its neighbours.
    find = files.sidecar if ours else files.find
    if not (rate := options.rate or sidecar.SamplingFrequency):
        raise ConfigError(
            f"{files.sidecar('meg.json')} is missing, or has no SamplingFrequency. Pass --rate."
        )
    layout, scale = _layout(table, sidecar, find("coordsystem.json"))
    if find("positions.tsv").is_file():
        layout = apply_layout(layout, find("positions.tsv"), own=True)

    dtype, _, samples, torn = measure(path)
    if torn and not ours:
        raise OpmdError(
            f"{path} ends in the middle of a sample of {len(layout)} channels: it was cut short, "
            f"or {table.path.name} is not its channel list. Copy it again, or cut off the torn "
            "sample with `opmd info --repair`."
        )
    warnings = []
    if torn:
        warnings.append("The last sample is torn, and is left out. `opmd info --repair` cuts it.")
    if sidecar.Samples not in (None, samples):
        warnings.append(
            f"It was closed with {sidecar.Samples} samples, but holds {samples}. "
            "If it is a copy, copy it again."
        )
    first = sidecar.FirstSample
    events = _events(path, find("events.tsv"), sidecar.SamplingFrequency or rate, first)
    stored = Interleaved(resources.enter_context(path.open("rb")), dtype, len(layout))
    stated_ns = sidecar.StartTimeNs or parse_date(sidecar.StartTime or "")
    recording = Recording(
        path,
        "FIL",
        layout,
        rate,
        samples,
        stored.read,
        scale,
        first=first,
        start_ns=stated_ns or acquired_ns(path),
        line_hz=sidecar.PowerLineFrequency,
        events=with_listed_bad(events, table.bad(), first, first + samples),
        details=sidecar.model_extra or {},
        aux_types=table.aux_types(),
        is_single=dtype.itemsize == 4,
        warnings=warnings,
    )
    recording.add_band(table.band())
    return recording


def measure(path: Path) -> tuple[np.dtype, int, int, int]:
    """The type of the values; the numbers of channels, whole samples, and bytes left over."""
    files = FilFiles(path)
    channels = len(ChannelTable(files.find("channels.tsv")).channels)
    precision = files.description().Precision or _find_precision(path, channels)
    dtype = np.dtype(">f4" if precision == "single" else ">f8")
    return dtype, channels, *divmod(path.stat().st_size, dtype.itemsize * channels)


def _layout(table: ChannelTable, sidecar: Sidecar, landmarks: Path) -> tuple[Layout, Array]:
    layout, scale = layout_in_si(map(table.describe, table.channels))
    channels, limit = [], table.column("limit")
    for channel, row, factor in zip(layout.channels, table.channels, scale.tolist(), strict=True):
        if limit is not None and not is_missing(row.cell(limit)) and np.isfinite(factor):
            channel = replace(channel, limit=table.number(row, limit) * factor)
        channels.append(channel)
    head = Layout((), sidecar.Fiducials, sidecar.DeviceToHead, sidecar.HeadCoils, sidecar.HeadShape)
    if not head.fiducials:
        fiducials, coils = read_landmarks(landmarks)
        head = replace(head, fiducials=fiducials, head_coils=head.head_coils or coils)
    return replace(head, channels=tuple(channels)), scale


def _events(path: Path, own: Path, rate: float, first: int) -> list[Event]:
    """The recording's own events; or its run's, less those that concern only another stream."""
    if own.is_file():
        return read_events(own, rate, first)
    run = RunPaths.of(path)
    if run is None or not run.events.is_file():
        return []
    stream = path.name.split("_")[1]
    return [e for e in read_events(run.events) if e.fields.get("stream", stream) in (stream, None)]


def _find_precision(path: Path, channels: int) -> str:
    """Read as singles, the second half of a double is noise, or else always zero."""
    with path.open("rb") as stream:
        stream.seek(path.stat().st_size // 32 * 8)
        probe = stream.read(1 << 20)
    probe = probe[: len(probe) // 8 * 8]
    words = np.frombuffer(probe, np.uint32)
    if not words.any():
        return "single"
    low_halves_zero = not words[1::2].any() and (channels % 2 or channels >= 8)
    if _implausible_fraction(np.frombuffer(probe, ">f4")) < 0.02 and not low_halves_zero:
        return "single"
    if _implausible_fraction(np.frombuffer(probe, ">f8")) < 0.02:
        return "double"
    raise OpmdError(
        f"{path} holds neither big-endian singles nor doubles, as FIL files do. Check the file, or "
        'state "Precision": "single" or "double" in its _meg.json.'
    )


def _implausible_fraction(values: Array) -> float:
    """The fraction of the non-zero values that no sensor gives in any unit."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    return float(np.mean((sizes > 1e12) | (sizes < 1e-24))) if sizes.size else 0.0
