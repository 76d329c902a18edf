"""The reader of MaxFilter's `.pos` files: the track of a head within a fixed array."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.frames import rigid
from ..tables.delimited import Table
from ..tables.numerals import is_number

_COLUMNS = range(7)  # Time, three parts of a unit quaternion, and the shift.


class HeadPositions(NamedTuple):
    """The device-to-head transforms of a run, in order of time."""

    times: Array
    """(positions,) in seconds after the sample with the index 0."""
    device_to_head: Array
    """(positions, 4, 4) in metres."""


def is_maxfilter(table: Table) -> bool:
    return table.find_header("time", "q1", "q2", "q3", "q4", "q5", "q6")


def read_maxfilter(path: Path) -> HeadPositions:
    """Rows of zeros, which MaxFilter writes where it lost the coils, are left out."""
    from scipy.spatial.transform import Rotation

    table = Table(path)
    if not is_maxfilter(table) and not all(map(is_number, table.head[0].cells)):
        raise OpmdError(
            f"{path} is no MaxFilter head position file: it lacks the columns Time and q1 to q6. "
            "`mne.chpi.write_head_pos` writes one."
        )
    rows: list[list[float]] = []
    for row in table.rows():
        values = [table.number(row, column) for column in _COLUMNS]
        if not any(values[1:]) and len(row.cells) > 7 and not table.number(row, 7):
            continue
        if not np.isfinite(values).all() or np.linalg.norm(values[1:4]) > 1.001:
            raise table.error(row.line, "this is no rotation and shift. Mend or remove that line.")
        if np.linalg.norm(values[4:]) > 1:
            raise table.error(row.line, "the head is over 1 m away. Give q4 to q6 in metres.")
        if rows and values[0] <= rows[-1][0]:
            raise table.error(row.line, "the time does not rise. Put the rows in order.")
        rows.append(values)
    if not rows:
        raise OpmdError(f"{path} lists no head position. Check that it was saved whole.")
    times, vectors, shifts = np.hsplit(np.array(rows), (1, 4))
    scalars = np.sqrt((1 - (vectors**2).sum(axis=1)).clip(0))
    rotations = Rotation.from_quat(np.column_stack((vectors, scalars))).as_matrix()
    return HeadPositions(times[:, 0], np.array([*map(rigid, rotations, shifts)]))
