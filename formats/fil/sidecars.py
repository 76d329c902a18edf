"""The channels, fiducials and head coils that FIL's and Cerca's sidecars describe."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import OpmdError, suggest
from ...core.frames import Vector, as_vector
from ...core.layout import ChannelKind
from ..tables.delimited import Row, Table, fold
from ..tables.points import FIDUCIAL_NAMES
from ..tables.text import normalize_name, read_json
from ..tables.units import METRE_EXPONENT, unit_symbol

_KINDS: dict[str, ChannelKind] = {
    **dict.fromkeys(("megmag", "meg", "mag", "meggradaxial", "meggradplanar"), "primary"),
    **dict.fromkeys(("megrefmag", "ref", "refmag", "megrefgradaxial"), "reference"),
    **dict.fromkeys(("trig", "trigger", "stim"), "trigger"),
}


class ChannelTable(Table):
    """The table of a `_channels.tsv`. Its rows are in the order of the data."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise OpmdError(f"{path} is missing. It lists the channels: put it beside the samples.")
        super().__init__(path)
        self.require_header("name", "type")
        self._name, self._type = self.column("name"), self.column("type")
        self._unit, self._status = self.column("units", "unit"), self.column("status")
        self.channels = list(self.rows())
        if not self.channels:
            raise OpmdError(f"{path} lists no channels. Restore it from a copy.")
        for row in self.channels:
            if not self.name(row) or not row.cell(self._type):
                raise self.error(row.line, "a channel needs a name and a type. Mend that line.")

    def name(self, row: Row) -> str:
        return normalize_name(row.cell(self._name))

    def kind(self, row: Row) -> ChannelKind:
        return _KINDS.get(fold(row.cell(self._type)), "aux")

    def describe(self, row: Row) -> tuple[str, ChannelKind, str]:
        """The name, the kind and the stored unit."""
        return self.name(row), self.kind(row), row.cell(self._unit)

    def bad(self) -> list[str]:
        for row in self.channels:
            if (status := row.cell(self._status)).lower() not in ("good", "bad", "n/a", ""):
                remedy = suggest(status, ("good", "bad"))
                raise self.error(row.line, f"{status!r} is not a status. {remedy}")
        return [self.name(row) for row in self.channels if row.cell(self._status).lower() == "bad"]


def read_landmarks(path: Path) -> tuple[dict[str, Vector], tuple[Vector, ...]]:
    """The fiducials and the head coils of a `_coordsystem.json`, in metres."""
    content = read_json(path) if path.is_file() else {}
    fiducials: dict[str, Vector] = {}
    for group in ("HeadCoil", "AnatomicalLandmark"):
        named = _points(path, content, group, lambda key: fold(key) in FIDUCIAL_NAMES)
        found = {FIDUCIAL_NAMES[fold(key)]: at for key, at in named.items()}
        if len(found) == 3:
            fiducials = found
            break
    coils = _points(path, content, "HeadCoil", lambda key: fold(key) not in FIDUCIAL_NAMES)
    # SPM writes three points 1 mm apart where it knows of no coils.
    is_placeholder = np.abs(list(coils.values())).max(initial=0) <= 0.001
    return fiducials, () if is_placeholder else tuple(coils.values())


def _points(
    path: Path, content: dict[str, Any], group: str, wanted: Callable[[str], bool]
) -> dict[str, Vector]:
    """Fewer than three points fix no frame, and are left out."""
    points = content.get(f"{group}Coordinates")
    named = (
        {k: at for k, at in points.items() if wanted(k) and at} if isinstance(points, dict) else {}
    )
    if len(named) < 3:
        return {}
    unit = content.get(f"{group}CoordinateUnits") or content.get("MEGCoordinateUnits")
    try:
        positions = np.array(list(named.values()), dtype=float).reshape(len(named), 3)
        positions *= 10.0 ** METRE_EXPONENT[unit_symbol(str(unit))]
    except (ValueError, TypeError, KeyError) as error:
        raise OpmdError(
            f"{path}: give each of {group}Coordinates as three numbers, and "
            "MEGCoordinateUnits as m, cm or mm."
        ) from error
    return dict(zip(named, map(as_vector, positions), strict=True))
