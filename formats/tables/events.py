"""The table `_events.tsv`: one line for each event, with BIDS's `onset` and `duration` first."""

import json
import logging
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO, get_args

from ...core.errors import OpmdError
from ...core.events import Event, Kind
from .delimited import Row, Table, is_missing
from .text import to_json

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
    events = []
    for row in table.rows():
        try:
            if ours:
                events.append(_own_event(table, row, columns))
            elif rate:
                events.append(_bids_marker(table, row, columns, rate, first))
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
    if not typed or "sample" not in message or message.get("kind") not in get_args(Kind):
        raise ValueError("not an event")
    return Event.from_map(message)


def _bids_marker(table: Table, row: Row, columns: dict[str, int], rate: float, first: int) -> Event:
    labels = (row.cell(columns.get(name)) for name in ("trial_type", "value"))
    fields: dict[str, Any] = {"text": next((x for x in labels if not is_missing(x)), "event")}
    lasts = not is_missing(row.cell(columns.get("duration")))
    if lasts and 0 < (duration := table.number(row, columns["duration"])) < math.inf:
        fields["duration_s"] = duration
    return Event(first + round(table.number(row, columns["onset"]) * rate), "marker", fields)
