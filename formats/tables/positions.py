"""Tables of sensor positions: FIL's, helmet makers', and the old ones with no header."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.layout import Channel
from .delimited import Row, Table, is_missing, write_table
from .numerals import is_number
from .text import from_inert, normalize_name, read_json
from .units import METRE_EXPONENT, direction, is_units_row, split_unit, unit_symbol

_SPELLINGS = (
    ("Px", "Py", "Pz", "Ox", "Oy", "Oz"),
    ("x", "y", "z", "Ox", "Oy", "Oz"),
    ("x", "y", "z", "nx", "ny", "nz"),
    ("pos_x", "pos_y", "pos_z", "ori_x", "ori_y", "ori_z"),
)
_GAIN = "RelativeGain"
_ZERO = re.compile(r"-?0([.,]0*)?(e[+-]?0+)?", re.I)


@dataclass(frozen=True)
class Positions:
    """The channels of a table of positions, with its unit of length and how that was found."""

    channels: tuple[Channel, ...]
    """In metres. A row with no name has the name ''."""
    unit: str
    inferred: bool
    headless: bool
    unplaced: tuple[str, ...]
    """The names in rows that have no position."""


def is_positions(table: Table) -> bool:
    return any(table.find_header(*labels) for labels in _SPELLINGS) or bool(_headless(table))


def read_positions(path: Path) -> Positions:
    table = Table(path)
    columns, name = _find_columns(table)
    named = [(_name(table, row, name), row) for row in table.rows() if _is_data(row, columns)]
    named = [(name, row) for name, row in named if name is not None]
    unplaced = tuple(_text(r, name) for r in table.rows() if not _is_data(r, columns))
    if not named and not unplaced:
        raise OpmdError(f"{path} lists no positions. Check that it was saved whole.")
    if not named:
        return Positions((), "m", False, False, unplaced)
    stated = _stated_unit(table, columns[0], [row for _, row in named])
    channels = [_channel(table, name, row, columns, stated or "m") for name, row in named]
    unit = stated or _infer_unit(path, channels)
    if not stated:
        channels = [_channel(table, name, row, columns, unit) for name, row in named]
    seen: dict[str, Channel] = {}
    for channel, (_, row) in zip(channels, named, strict=True):
        if channel.name and seen.setdefault(channel.name, channel) != channel:
            raise table.error(row.line, f"{channel.name!r} has a second position. Remove one.")
    return Positions(tuple(channels), unit, not stated, not table.header.cells, unplaced)


def write_positions(path: Path, channels: Iterable[Channel], state_unit: bool = True) -> None:
    """Write a table in millimetres, with `n/a` for a channel that has no position.

    A FIL recording's table does not state its unit: the `_meg.json` does.
    """
    channels = list(channels)
    header = ["name", *_SPELLINGS[0]]
    rows = [
        [c.name, *map(_millimetres, c.position), *map(float, c.orientation)]
        if c.position and c.orientation
        else [c.name, *["n/a"] * 6]
        for c in channels
    ]
    if any(channel.gain for channel in channels):
        header.append(_GAIN)
        rows = [[*row, c.gain or "n/a"] for row, c in zip(rows, channels, strict=True)]
    if state_unit:
        header, rows = [*header, "Units"], [[*row, "mm"] for row in rows]
    write_table(path, header, rows)


def _millimetres(metres: float) -> Decimal:
    """Moving the decimal point, unlike multiplying, lets a reader get the same bits back."""
    return Decimal(f"{Decimal(repr(float(metres))).scaleb(3):f}")


def _find_columns(table: Table) -> tuple[list[int], int | None]:
    """The six columns of numbers, and that of the name."""
    for labels in _SPELLINGS:
        if table.find_header(*labels):
            name = table.column("name", "channel", "channel name", "label", "sensor", "slot")
            if name is None:
                raise table.error(table.header.line, "no column is called `name`. Add one.")
            return [table.column(label) or 0 for label in labels], name
    if headless := _headless(table):
        line, name = headless
        table.start_at(Row(0, []), after=line - 1)
        return [column for column in range(7) if column != name], name
    raise OpmdError(
        f"{table.path} has no header with the columns name, Px, Py, Pz, Ox, Oy, Oz. "
        "Add that line: P is the position and O the sensitive axis."
    )


def _headless(table: Table) -> tuple[int, int] | None:
    """The first line of a table of six numbers and perhaps a name, and the column of the name."""
    row = next((row for row in table.head if len(row.cells) >= 6), Row(0, []))
    words = [at for at, cell in enumerate(row.cells) if not is_number(cell)]
    name = {(6,): 6, (7, 6): 6, (7, 0): 0}.get((len(row.cells), *words))
    return None if name is None else (row.line, name)


def _is_data(row: Row, columns: list[int]) -> bool:
    """A remark, or a channel with no position, has no numbers at all, or only zeros."""
    cells = [row.cell(column) for column in columns]
    absent = all(is_missing(cell) or cell.lower() == "nan" for cell in cells)
    absent |= all(map(_ZERO.fullmatch, cells))
    return (
        not absent
        and not is_units_row(cells)
        and (len(row.cells) > 2 or any(map(is_number, cells)))
    )


def _text(row: Row, column: int | None) -> str:
    return from_inert(normalize_name(row.cell(column)))


def _name(table: Table, row: Row, column: int | None) -> str | None:
    """In a Cerca helmet table, the sensor in the slot; None if the slot is empty."""
    slot, sensor = _text(row, column), table.column("sensor")
    if not slot and table.header.cells:
        raise table.error(row.line, "the position has no name. Add one.")
    if sensor is None or sensor == column:
        return slot
    if is_missing(name := row.cell(sensor)) or re.fullmatch(r"none\W*[xyz]?\W*", name, re.I):
        return None
    axis = re.compile(r"\W([XYZ])\W?$")
    if not axis.search(name) and (of_slot := axis.search(slot)):
        return f"{name} {of_slot[1]}"
    return name


def _channel(table: Table, name: str, row: Row, columns: list[int], unit: str) -> Channel:
    x, y, z = (table.number(row, column, METRE_EXPONENT[unit]) for column in columns[:3])
    axis = direction(*(table.number(row, column) for column in columns[3:]))
    if axis is None or not math.hypot(x, y, z) < 1e9:
        raise table.error(
            row.line, "a position must be finite and an orientation not zero. Mend that line."
        )
    return Channel(name, position=(x, y, z), orientation=axis, gain=_gain(table, row))


def _gain(table: Table, row: Row) -> float | None:
    if (column := table.column(_GAIN)) is None or is_missing(row.cell(column)):
        return None
    if not 0.01 <= (gain := table.number(row, column)) <= 100:
        raise table.error(
            row.line,
            f"{_GAIN} is {gain:g}. Give the true gain over the nominal one, such as 1.03; for an "
            "inverted channel, negate its axis.",
        )
    return gain


def _stated_unit(table: Table, first_column: int, rows: list[Row]) -> str | None:
    """From a column, else the header or a row under it, else a FIL recording's other sidecars."""
    if (column := table.column("units", "unit")) is not None:
        unit = unit_symbol(rows[0].cell(column))
        for row in rows:
            if unit not in METRE_EXPONENT or unit_symbol(row.cell(column)) != unit:
                problem = f"the unit is {row.cell(column)!r}. Use m, cm or mm, the same throughout."
                raise table.error(row.line, problem)
        return unit
    claims = [split_unit(table.header.cell(first_column))[1]]
    claims += [unit_symbol(row.cell(first_column)) for row in islice(table.rows(), 1)]
    if table.path.name.endswith("positions.tsv"):
        prefix = table.path.name.removesuffix("positions.tsv")
        keys = {"meg.json": "PositionUnits", "coordsystem.json": "MEGCoordinateUnits"}
        for ending, key in keys.items():
            if (sidecar := table.path.with_name(prefix + ending)).is_file():
                claims.append(unit_symbol(str(read_json(sidecar).get(key))))
    return next((unit for unit in claims if unit in METRE_EXPONENT), None)


def _infer_unit(path: Path, channels: list[Channel]) -> str:
    """The one unit in which the sensors are neither too far apart for a head nor inside another.

    Medians keep distant references from counting.
    """
    sites = np.unique(np.array([channel.position for channel in channels]), axis=0)[:2048]
    if len(sites) == 1 and (len(channels) > 3 or not sites.any()):
        # Placeholders, or one sensor at the origin.
        return "m"
    size = 2 * np.median(np.linalg.norm(sites - np.median(sites, axis=0), axis=1))
    radius = np.median(np.linalg.norm(sites, axis=1))
    scales = {unit: 10.0**exponent for unit, exponent in METRE_EXPONENT.items()}
    if len(sites) > 1:
        distances = np.linalg.norm(sites[:256, None] - sites, axis=2)
        # The axes of one sensor may lie a little apart.
        distances[distances <= size / 30] = np.inf
        spacing = np.median(distances.min(axis=1))
        scales = {u: k for u, k in scales.items() if k * size <= 0.35 and k * spacing >= 0.006}
    if len(scales) > 1 and radius > size:
        # A patch well away from the origin: that is the centre of the head.
        scales = {unit: k for unit, k in scales.items() if 0.04 <= k * radius <= 0.3}
    if len(scales) > 1 and _wraps_round(sites, np.array([c.orientation for c in channels[:256]])):
        # A few sensors spread over a whole head, and even an infant's is wider than 5 cm.
        scales = {unit: k for unit, k in scales.items() if k * size >= 0.05}
    if len(scales) != 1:
        raise OpmdError(
            f"{path} does not state its unit of length, and the positions fit a head in "
            f"{' and in '.join(scales) or 'none of m, cm and mm'}. Add a column `Units` that "
            "holds m, cm or mm."
        )
    return next(iter(scales))


def _wraps_round(sites: Array, axes: Array) -> bool:
    """Unlike a patch or a rack, the sites lie in no plane and many axes meet at odd angles."""
    if len(sites) < 5:
        return False
    extents = np.linalg.svd(sites - sites.mean(axis=0), compute_uv=False)
    cosines = np.abs(axes @ axes.T)
    return bool(extents[2] > extents[0] / 5 and np.mean((cosines > 0.3) & (cosines < 0.9)) > 0.3)
