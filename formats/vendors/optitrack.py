"""Rigid-body poses from OptiTrack Motive's CSV export."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError, suggest
from ..tables.delimited import Row, Table, fold
from ..tables.units import METRE_EXPONENT, unit_symbol


@dataclass(frozen=True, eq=False)
class Track:
    """A rigid body's poses, in the frames in which it was tracked."""

    body: str
    times: Array
    """(frames,) in seconds from the start of the take."""
    positions: Array
    """(frames, 3) in metres."""
    quaternions: Array
    """(frames, 4) as x, y, z, w: from the body's frame to the room's."""
    lost: int
    """How many frames were left out because tracking was lost."""


def is_optitrack(table: Table) -> bool:
    return any(fold(row.cells[0]) == "formatversion" for row in table.head[:5])


def read_optitrack(path: Path, body: str | None = None) -> Track:
    """`body` may be left out if the file has only one."""
    # Imported here, as it takes half a second and most commands read no track.
    from scipy.spatial.transform import Rotation

    table = Table(Path(path))
    if not is_optitrack(table) or not table.find_header("Frame", "Time (Seconds)"):
        raise OpmdError(f"{path} is not a Motive export. Export the take as CSV, with its header.")
    above = [row for row in table.head if row.line < table.header.line]
    first = next(row for row in table.head if fold(row.cells[0]) == "formatversion")
    stated = dict(zip(map(fold, first.cells[::2]), first.cells[1::2], strict=False))
    unit, order = unit_symbol(stated.get("lengthunits", "")), stated.get("rotationtype", "").upper()
    if unit not in METRE_EXPONENT or (order != "QUATERNION" and sorted(order) != list("XYZ")):
        raise table.error(first.line, "Length Units or Rotation Type is unknown. Export it again.")
    body, found = _find_body(table, above, body)
    axes = "XYZW" if order == "QUATERNION" else order
    wanted = [("position", axis) for axis in "XYZ"] + [("rotation", axis) for axis in axes]
    if not set(wanted) <= found.keys():
        raise OpmdError(f"{path} lacks the position or the rotation of {body!r}. Export both.")
    columns = [table.column("Time (Seconds)") or 0, *(found[key] for key in wanted)]
    frames = np.concatenate([np.empty((0, len(columns))), *table.numbers(columns, quiet=True)])
    usable = (np.abs(frames) < 1e12).all(axis=1)
    if order == "QUATERNION":
        usable &= (np.abs(frames[:, 4:]) > 0.1).any(axis=1)
    tracked = frames[usable]
    if not len(tracked) or (np.diff(tracked[:, 0]) <= 0).any():
        raise OpmdError(f"{path} has no tracked frames of {body!r} in order. Export it again.")
    if order == "QUATERNION":
        rotations = Rotation.from_quat(tracked[:, 4:])
    else:
        rotations = Rotation.from_euler(order, tracked[:, 4:], degrees=True)
    positions = tracked[:, 1:4] * 10.0 ** METRE_EXPONENT[unit]
    return Track(body, tracked[:, 0], positions, rotations.as_quat(), len(frames) - len(tracked))


def _find_body(
    table: Table, above: list[Row], body: str | None
) -> tuple[str, dict[tuple[str, str], int]]:
    """The body's name, and its columns by quantity and axis."""
    at = next((at for at, row in enumerate(above) if "rigidbody" in map(fold, row.cells)), None)
    if at is None or len(above) < at + 3:
        raise OpmdError(f"{table.path} has no rigid body. Export the take with rigid bodies on.")
    kinds, names, quantities = above[at], above[at + 1], above[-1]
    bodies: dict[str, dict[tuple[str, str], int]] = {}
    for column, axis in enumerate(table.header.cells):
        if fold(kinds.cell(column)) == "rigidbody":
            key = fold(quantities.cell(column)), axis.upper()
            bodies.setdefault(names.cell(column), {})[key] = column
    if body is None and len(bodies) == 1:
        body = next(iter(bodies))
    if body not in bodies:
        raise OpmdError(
            f"Name one of the rigid bodies of {table.path}. {suggest(body or '', bodies)}"
        )
    return body, bodies[body]
