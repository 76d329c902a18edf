"""Tables of coils whose places and moments are known, for calibrating the sensors."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ...core.errors import OpmdError
from ...core.frames import Vector, as_vector
from .delimited import Row, Table, is_missing
from .text import from_inert, normalize_name, to_inert
from .units import METRE_EXPONENT, split_unit, unit_symbol

_POSITION, _MOMENT = ("Px", "Py", "Pz"), ("Mx", "My", "Mz")
_MAX_M = 5.0


class ListedCoil(NamedTuple):
    """One row of a table of coils."""

    position: Vector
    """In metres."""
    moment: Vector
    """In A·m²: for one unit of its drive, or the amplitude if it has none."""
    hz: float
    drive: str | None
    """The channel that records its drive."""


def read_coils(path: Path) -> list[ListedCoil]:
    table = Table(path)
    table.require_header(*_POSITION, *_MOMENT, "Hz")
    if not (coils := [_coil(table, row) for row in table.rows()]):
        raise OpmdError(f"{path} lists no coils. Check that it was saved whole.")
    return coils


def write_coils(path: Path, coils: Iterable[ListedCoil]) -> None:
    rows = [[*_POSITION, *_MOMENT, "Hz", "Drive", "Units"]]
    for coil in coils:
        numbers = (*(1e3 * x for x in coil.position), *coil.moment, coil.hz)
        rows.append([*(f"{number:.7g}" for number in numbers), to_inert(coil.drive or "n/a"), "mm"])
    path.write_text("".join("\t".join(row) + "\n" for row in rows), encoding="utf-8")


def _coil(table: Table, row: Row) -> ListedCoil:
    def numbers(labels: Iterable[str], exponent: int = 0) -> list[float]:
        return [table.number(row, table.column(label) or 0, exponent) for label in labels]

    in_header = split_unit(table.header.cell(table.column(_POSITION[0])))[1]
    unit = unit_symbol(row.cell(table.column("units", "unit"))) or in_header
    if unit not in METRE_EXPONENT:
        raise table.error(row.line, "the position has no unit. Add a column `Units`: m, cm or mm.")
    position, moment = numbers(_POSITION, METRE_EXPONENT[unit]), numbers(_MOMENT)
    if not math.hypot(*position) < _MAX_M:
        raise table.error(row.line, f"the coil is over {_MAX_M:g} m away. Check the unit.")
    (hz,), drive = numbers(["Hz"]), from_inert(normalize_name(row.cell(table.column("drive"))))
    if not (0 < math.hypot(*moment) < math.inf and 0 < hz < math.inf):
        raise table.error(row.line, "a coil needs a moment and a frequency. Mend that line.")
    return ListedCoil(
        as_vector(position), as_vector(moment), hz, None if is_missing(drive) else drive
    )
