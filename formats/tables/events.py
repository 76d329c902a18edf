"""The table `_events.tsv`: one line for each event, with BIDS's `onset` and `duration` first."""

import json
import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, get_args

from ...core.errors import OpmdError
from ...core.events import Event, Kind
from .delimited import Row, Table, is_missing
from .numerals import decimal_mark, is_number, normalize_number
from .text import from_inert, normalize_name, to_json

log = logging.getLogger(__name__)

_OWN_COLUMNS = {"channel": str, "code": int, "text": str}
_HEADER = ("onset", "duration", "sample", "kind", *_OWN_COLUMNS, "fields")
_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
_UNESCAPES = {escape: character for character, escape in _ESCAPES.items()}


def to_cell(text: str) -> str:
    """`text` as one cell that no spreadsheet runs as a formula. `from_cell` undoes it."""
    cell = "".join(_ESCAPES.get(c, c if c.isprintable() else f"\\U{ord(c):08x}") for c in text)
    if cell.endswith(" "):
        cell = cell[:-1] + "\\U00000020"
    return "'" + cell if is_missing(cell) or cell[0] in "=+-@\"' " else cell


def from_cell(cell: str) -> str:
    return re.sub(
        r"\\U00(?:0[0-9a-f]|10)[0-9a-f]{4}|\\[\\tnr]",
        lambda match: _UNESCAPES.get(match[0]) or chr(int(match[0][2:], 16)),
        cell.removeprefix("'"),
    )


def append_events(path: Path, events: Iterable[Event], rate: float, first: int = 0) -> None:
    """Add whole lines, after a header if the file is new. Onsets count from the sample `first`."""
    with path.open("ab+") as stream:
        write_events(stream, events, rate, first)


def write_events(stream: BinaryIO, events: Iterable[Event], rate: float, first: int = 0) -> None:
    """`append_events`, for a file that is kept open in the mode `ab+`."""
    lines = [_to_line(event, rate, first) for event in events]
    if not stream.seek(0, os.SEEK_END):
        lines.insert(0, "\t".join(_HEADER))
    else:
        stream.seek(-1, os.SEEK_END)
        if stream.read(1) != b"\n":
            lines.insert(0, "")
    stream.write("".join(f"{line}\n" for line in lines).encode())
    stream.flush()


def _to_line(event: Event, rate: float, first: int) -> str:
    fields = dict(event.fields)
    duration = fields.get("duration_s", fields.get("samples", 0) / rate)
    cells = [f"{(event.sample - first) / rate:.6f}", f"{duration:.6f}", event.sample, event.kind]
    for name, kind in _OWN_COLUMNS.items():
        if type(fields.get(name)) is not kind:
            cells.append("n/a")
        else:
            cells.append(to_cell(fields.pop(name)) if kind is str else fields.pop(name))
    return "\t".join(map(str, [*cells, to_json(fields)]))


def read_events(path: Path, rate: float | None = None, first: int = 0) -> list[Event]:
    """Our own events; or, given the `rate`, those of a BIDS table as markers.

    A line that cannot be read is left out with a warning: a kill can tear one, and the samples
    must still open.
    """
    if not path.stat().st_size:
        return []
    try:
        table = Table(path)
    except OpmdError as error:
        log.warning("%s Its events, gaps among them, are left out.", error)
        return []
    ours = table.find_header("sample", "kind", "fields")
    if not ours and (rate is None or not table.find_header("onset")):
        log.warning("%s has no `onset` column, so its events are left out.", path)
        return []
    names = (*_HEADER, "trial_type", "value")
    columns = {name: column for name in names if (column := table.column(name)) is not None}
    divided = set() if ours else _types_with_values(table, columns)
    events = []
    for row in table.rows():
        try:
            if ours:
                events.append(_own_event(table, row, columns))
            elif rate:
                events.append(_bids_event(table, row, columns, divided, rate, first))
        except (ValueError, TypeError, OverflowError, RecursionError, OpmdError):
            log.warning("%s, line %d: not a whole event, so it is left out.", path, row.line)
    return events


def _own_event(table: Table, row: Row, columns: dict[str, int]) -> Event:
    message = {**json.loads(row.cell(columns["fields"]))}
    for name, kind in _OWN_COLUMNS.items():
        if not is_missing(cell := row.cell(columns.get(name))):
            message[name] = (
                from_cell(cell) if kind is str else int(table.number(row, columns[name]))
            )
    sample, kind = int(table.number(row, columns["sample"])), row.cell(columns["kind"])
    return checked_event(message | {"sample": sample, "kind": kind})


def checked_event(message: dict[str, Any]) -> Event:
    """An event from a file. Raises ValueError if a field that readers rely on has another type."""
    types = {"sample": int, "samples": int, "duration_s": int | float, "channel": str}
    typed = all(isinstance(message[key], kind) for key, kind in types.items() if key in message)
    channels = message.get("channels", [])
    typed &= isinstance(channels, list) and abs(message.get("duration_s", 0)) < math.inf
    if not typed or "sample" not in message or message.get("kind") not in get_args(Kind):
        raise ValueError("not an event")
    return Event.from_map(message)


def from_label(
    sample: int, text: str, duration_s: float, channels: Sequence[str], rate: float
) -> Event:
    """Someone else's annotation as a marker, or their acquisition skip as a gap."""
    if text.upper() == "BAD_ACQ_SKIP" and (samples := round(duration_s * rate)):
        return Event(sample, "gap", {"samples": samples, "reason": "skip"})
    fields = {"text": text, "duration_s": duration_s, "channels": list(channels)}
    return Event(sample, "marker", {key: value for key, value in fields.items() if value})


def _types_with_values(table: Table, columns: dict[str, int]) -> set[str]:
    """The trial types that the column `value` divides into several conditions."""
    values = defaultdict(set)
    for row in table.rows():
        if not is_missing(value := _label(row, columns.get("value"))):
            values[_label(row, columns.get("trial_type"))].add(value)
    return {kind for kind, found in values.items() if len(found) > 1}


def _bids_event(
    table: Table, row: Row, columns: dict[str, int], divided: set[str], rate: float, first: int
) -> Event:
    """The label is the trial type, or `TYPE/VALUE` where that tells conditions apart.

    The row's other cells go into the field `columns`.
    """
    kind, value = (_label(row, columns.get(name)) for name in ("trial_type", "value"))
    labels = [from_inert(cell) for cell in (kind, value) if not is_missing(cell)]
    text = "/".join(labels[: 1 + (kind in divided)]) or "event"
    lasts = not is_missing(row.cell(columns.get("duration")))
    duration = _number(table, row, columns["duration"]) if lasts else 0
    about = row.cell(columns.get("channel"))
    channels = [] if is_missing(about) else [x.strip() for x in from_inert(about).split(",")]
    sample = first + _bids_sample(table, row, columns, rate)
    event = from_label(sample, text, duration if 0 < duration < math.inf else 0, channels, rate)
    used = {columns.get(name) for name in ("onset", "duration", "sample", "trial_type", "channel")}
    others = {
        label: row.cell(at)
        for at, label in enumerate(table.header.cells)
        if label and at not in used and not is_missing(row.cell(at))
    }
    return Event(sample, event.kind, {**event.fields, "columns": others}) if others else event


def _bids_sample(table: Table, row: Row, columns: dict[str, int], rate: float) -> int:
    """By the onset; but by the column `sample` where the onset is that, rounded too coarsely.

    Writers differ on whether `sample` counts from 0, from 1 or from the start of the acquisition.
    """
    onset = _number(table, row, columns["onset"])
    if is_number(row.cell(columns.get("sample"))):
        stated = _number(table, row, columns["sample"])
        rounding_s = 0.005 if round(onset, 2) == onset else 0.0005 * (round(onset, 3) == onset)
        on_a_sample = abs(onset * rate - round(onset * rate)) < 1e-3
        is_near = abs(stated / rate - onset) <= rounding_s * 1.001
        if is_near and not (on_a_sample and stated - round(onset * rate) == 1):
            return round(stated)
    return round(onset * rate)


def _label(row: Row, column: int | None) -> str:
    """With one spelling for what looks the same. A table of numbers may write 3 as `3.0`."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", normalize_name(row.cell(column)))


def _number(table: Table, row: Row, column: int) -> float:
    """By the cell's own decimal mark if it shows one, since a label may look like a number."""
    mark = decimal_mark(cell := row.cell(column))
    return float(normalize_number(cell, mark) or "") if mark else table.number(row, column)
