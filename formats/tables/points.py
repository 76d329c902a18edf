"""Tables of digitised points on the head: fiducials, head coils and the head's shape."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.frames import as_vector
from ...core.layout import Layout
from .delimited import Row, Table, fold
from .numerals import is_number
from .units import METRE_EXPONENT, is_units_row, split_unit, unit_symbol

log = logging.getLogger(__name__)

FIDUCIAL_NAMES = {
    **dict.fromkeys(("nas", "nasion", "na", "nz"), "nasion"),
    **dict.fromkeys(("lpa", "left"), "lpa"),
    **dict.fromkeys(("rpa", "right"), "rpa"),
}
"""By its label as `fold` leaves it, each fiducial's name in a layout."""

_COIL = re.compile(r"(head)?(coil|hpi)\w*")
# The greatest extent of points on a head, from coils on an infant to an adult's face and neck.
_EXTENT_M = (0.04, 0.399)


def read_points(path: Path) -> Layout:
    """A layout with no channels, in metres in the digitiser's frame.

    Each row has a label, if any, and x, y and z. A Polhemus `.pos` file is such a table. A fiducial
    or a coil that was digitised more than once gets its mean.
    """
    table = Table(path)
    rows = list(_labelled(table))
    if not rows:
        raise OpmdError(f"{path} lists no points. Give a header `name x y z`, and a row for each.")
    points = np.array([point for _, point in rows])
    points *= 10.0 ** METRE_EXPONENT[_stated_unit(table) or _infer_unit(path, points)]
    fiducials, coils, shape = defaultdict(list), defaultdict(list), []
    for (label, _), point in zip(rows, points, strict=True):
        if label in FIDUCIAL_NAMES:
            fiducials[FIDUCIAL_NAMES[label]].append(point)
        elif _COIL.fullmatch(label):
            # Rows that are all called just `coil` are different coils.
            is_bare = label.endswith(("coil", "hpi"))
            coils[len(coils) if is_bare else label].append(point)
        else:
            shape.append(as_vector(point))
    return Layout(
        (),
        {name: as_vector(np.mean(repeats, axis=0)) for name, repeats in fiducials.items()},
        head_coils=tuple(as_vector(np.mean(repeats, axis=0)) for repeats in coils.values()),
        head_shape=tuple(shape),
    )


def write_points(path: Path, head: Layout) -> None:
    """Write the fiducials, the coils and the shape as a table in millimetres."""
    coils = ((f"coil{number}", at) for number, at in enumerate(head.head_coils, 1))
    named = [*head.fiducials.items(), *coils, *(("shape", at) for at in head.head_shape)]
    rows = ("\t".join([name, *(f"{1e3 * x:.2f}" for x in at), "mm"]) for name, at in named)
    path.write_text("\n".join(["name\tx\ty\tz\tunits", *rows, ""]), encoding="utf-8")


def _labelled(table: Table) -> Iterator[tuple[str, list[float]]]:
    """Each row's folded label, and its point in the table's unit."""
    spellings = (("x", "y", "z"), ("Px", "Py", "Pz"))
    if labels := next((each for each in spellings if table.find_header(*each)), None):
        columns, name = [table.column(x) or 0 for x in labels], table.column("name", "label")
        for row in table.rows():
            if not is_units_row([row.cell(column) for column in columns]):
                yield fold(row.cell(name)), _point(table, row, columns)
        return
    for at, row in enumerate(table.rows()):
        # A Polhemus file begins with a count.
        if at == 0 and len(row.cells) < 3:
            continue
        columns = [column for column, cell in enumerate(row.cells) if is_number(cell)][-3:]
        if len(columns) < 3 or columns[2] - columns[0] != 2:
            raise table.error(row.line, "a point needs x, y and z. Mend or remove that line.")
        label = "".join(cell for cell in row.cells[: columns[0]] if not is_number(cell))
        yield fold(label), _point(table, row, columns)


def _point(table: Table, row: Row, columns: list[int]) -> list[float]:
    point = [table.number(row, column) for column in columns]
    if not np.all(np.abs(point) < 1e9):
        raise table.error(row.line, "a point must be finite. Mend or remove that line.")
    return point


def _stated_unit(table: Table) -> str | None:
    first = next(table.rows())
    if (column := table.column("units", "unit")) is not None:
        if (unit := unit_symbol(first.cell(column))) not in METRE_EXPONENT:
            raise table.error(first.line, f"the unit is {unit!r}. Use m, cm or mm.")
        return unit
    x = table.column("x", "Px")
    claims = split_unit(table.header.cell(x))[1], unit_symbol(first.cell(x))
    return next((unit for unit in claims if unit in METRE_EXPONENT), None)


def _infer_unit(path: Path, points: Array) -> str:
    # Percentiles keep a stray point from counting.
    low, high = np.percentile(points, (2, 98), axis=0)
    for unit, exponent in METRE_EXPONENT.items():
        if _EXTENT_M[0] <= (high - low).max() * 10.0**exponent <= _EXTENT_M[1]:
            log.info("%s: lengths are read as %s, the one unit that fits a head.", path, unit)
            return unit
    raise OpmdError(
        f"{path} does not state its unit of length, and its points fit a head in none of m, cm "
        "and mm. Add a column `Units`."
    )
