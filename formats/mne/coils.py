"""What FIF and MNE know of coils: digitised points, head coils' frequencies and pickup coils."""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.layout import Layout
from .info import from_points
from .read import read_layout, reading

if TYPE_CHECKING:
    from mne import Info

_NORMAL_ACCURACY = 1
_POINT = np.array([(1.0, 0, 0, 0, 0, 0, 1)])
# Smaller than this, as an OPM's cell is, a pickup is taken for a point.
_POINT_M = 0.002


def read_digitised(path: Path) -> Layout:
    """The head's points in a FIF file, which need not have channels."""
    import mne

    try:
        return read_layout(path)
    except OpmdError:
        if not path.is_file():
            raise
    with reading(path, "a FIF file with digitised points"):
        points: Any = mne.channels.read_dig_fif(path).dig
    return from_points(points or (), np.eye(4))


def head_coil_frequencies(info: "Info") -> list[float]:
    """In Hz; none unless the file states them."""
    coils = [coil for run in (info["hpi_meas"] or ())[:1] for coil in run.get("hpi_coils") or ()]
    return [float(coil["coil_freq"]) for coil in coils if coil.get("coil_freq")]


def pickup_coils(info: "Info", rows: Iterable[int]) -> tuple[Array, Array]:
    """The (rows, points, 3) points and weighted normals over which channels sum the field."""
    channels = [info["chs"][row] for row in rows]
    # The upper half of a coil's type is the grade of its gradient compensation.
    coils = [_definitions().get(int(c["coil_type"]) & 0xFFFF, _POINT) for c in channels]
    most = max(map(len, coils))
    table = np.array([np.pad(coil, ((0, most - len(coil)), (0, 0))) for coil in coils])
    frames = np.array([channel["loc"] for channel in channels]).reshape(-1, 4, 3)
    points = frames[:, :1] + table[:, :, 1:4] @ np.nan_to_num(frames[:, 1:])
    return points, table[:, :, :1] * table[:, :, 4:] @ np.nan_to_num(frames[:, 1:])


@cache
def _definitions() -> dict[int, Array]:
    """By type, the rows of MNE's `coil_def.dat`: a weight, a point and a normal."""
    text = files("mne").joinpath("data", "coil_def.dat").read_text(encoding="utf-8")
    lines = (line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    found = {}
    for _, kind, accuracy, count, *_ in lines:
        rows = np.array([next(lines) for _ in range(int(count))], dtype=float)
        if int(accuracy) == _NORMAL_ACCURACY and np.abs(rows[:, 1:4]).max() > _POINT_M:
            found[int(kind)] = rows
    return found
