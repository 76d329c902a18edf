"""The description of a file that `opmd info` gives, as plain values."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..core.errors import OpmdError
from ..core.spans import bad_spans, gaps
from .fil.verify import verify
from .readers import open_recording
from .recording import ReadOptions, Recording
from .store.calibration import load_calibration
from .store.models import load_model
from .tables.dates import to_datetime
from .tables.delimited import Table
from .tables.points import read_points
from .tables.positions import is_positions, read_positions
from .vendors.maxfilter import is_maxfilter, read_maxfilter
from .vendors.optitrack import is_optitrack, read_optitrack

log = logging.getLogger(__name__)

Facts = dict[str, Any]


def describe(
    path: Path,
    options: ReadOptions,
    find_warnings: Callable[[Recording], list[str]],
    progress: Callable[[float], None] = lambda _: None,
) -> Facts:
    """Describe a recording, a calibration, a live model, a table of positions or a track.

    `problems` lists the proofs that the file is not as it was written.
    """
    facts: Facts = {"path": str(path), "problems": [], "warnings": []}
    if path.suffix.lower() == ".npz":
        return facts | _archive(path)
    if path.suffix.lower() == ".pos":
        return facts | (_head_track(path) if is_maxfilter(Table(path)) else _points(path))
    if path.suffix.lower() in (".csv", ".tsv", ".txt") and not options.unit:
        table = Table(path)
        if is_optitrack(table):
            return facts | _track(path)
        if is_positions(table):
            return facts | _positions(path)
    with open_recording(path, options) as recording:
        warnings = find_warnings(recording)
        facts |= _recording(recording) | {"warnings": recording.warnings + warnings}
    for warning in warnings:
        log.warning("%s", warning)
    if recording.format == "FIL":
        integrity = verify(path, progress)
        facts |= asdict(integrity)
        if integrity.closed_with not in (None, recording.samples):
            lengths = f"{recording.samples} samples, but was closed with {integrity.closed_with}"
            facts["problems"] = [f"It holds {lengths}."]
        elif integrity.checksum == "differs":
            facts["problems"] = ["Its samples do not match the checksum written at its close."]
    return facts


def _recording(recording: Recording) -> Facts:
    layout, first, stop = recording.layout, recording.first, recording.stop
    lost = [(max(a, first), min(b, stop)) for a, b in gaps(recording.events)]
    return {
        "kind": "recording",
        "format": recording.format,
        "rate": recording.rate,
        "first": first,
        "samples": recording.samples,
        "seconds": recording.samples / recording.rate,
        "start": _date(recording.start_ns),
        "line_hz": recording.line_hz,
        **layout.to_map(),
        "unplaced": [c.name for c in layout.channels if c.is_field and c.position is None],
        "bad": sorted({span.channel for span in bad_spans(recording.events, first, stop)}),
        "events": dict(Counter(event.kind for event in recording.events)),
        "gaps": [{"first": start, "samples": end - start} for start, end in lost if start < end],
        "stages": list(recording.stages),
        "details": dict(recording.details),
    }


def _calibration(path: Path) -> Facts:
    calibration = load_calibration(path)
    return {
        "kind": "calibration",
        "rate": calibration.rate,
        "seconds": calibration.seconds,
        "created": _date(calibration.created_ns),
        "names": list(calibration.channels),
        "unusable": list(calibration.unusable),
        "stages": list(calibration.stages),
        "skipped": dict(calibration.skipped),
    }


def _archive(path: Path) -> Facts:
    try:
        model = load_model(path)
    except OpmdError:
        return _calibration(path)
    return {"kind": "model", "stages": [model.stage], "sample": model.sample, "due": model.due}


def _track(path: Path) -> Facts:
    track = read_optitrack(path)
    return {
        "kind": "motion track",
        "body": track.body,
        "frames": len(track.times),
        "lost": track.lost,
        "seconds": float(track.times[-1] - track.times[0]),
    }


def _head_track(path: Path) -> Facts:
    times = read_maxfilter(path).times
    return {"kind": "head track", "frames": len(times), "seconds": float(times[-1] - times[0])}


def _points(path: Path) -> Facts:
    head = read_points(path)
    counts = {"coils": len(head.head_coils), "shape": len(head.head_shape)}
    return {"kind": "digitised points", "fiducials": list(head.fiducials), **counts}


def _positions(path: Path) -> Facts:
    table = read_positions(path)
    return {
        "kind": "layout",
        "names": [channel.name for channel in table.channels],
        "unit": table.unit + (" (inferred)" if table.inferred else ""),
    }


def _date(unix_ns: int) -> str | None:
    if not 0 < abs(unix_ns) < 1 << 63:
        return None
    return to_datetime(unix_ns).isoformat(timespec="milliseconds")
