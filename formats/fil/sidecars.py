"""The channels and fiducials that FIL's and Cerca's sidecars describe."""

from pathlib import Path

import numpy as np

from ...core.errors import OpmdError, suggest
from ...core.layout import ChannelKind, Vector
from ..tables.delimited import Row, Table, fold
from ..tables.text import normalize_name, read_json
from ..tables.units import METRE_EXPONENT, unit_symbol

_KINDS: dict[str, ChannelKind] = {
    **dict.fromkeys(("megmag", "meg", "mag", "meggradaxial", "meggradplanar"), "primary"),
    **dict.fromkeys(("megrefmag", "ref", "refmag", "megrefgradaxial"), "reference"),
    **dict.fromkeys(("trig", "trigger", "stim"), "trigger"),
}
_FIDUCIALS = {"nas": "nasion", "nasion": "nasion", "lpa": "lpa", "rpa": "rpa"}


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


def read_fiducials(path: Path) -> dict[str, Vector]:
    """From `_coordsystem.json`, in metres. Points with other names, such as coil1, are left out."""
    content = read_json(path) if path.is_file() else {}
    for group in ("HeadCoil", "AnatomicalLandmark"):
        points = content.get(f"{group}Coordinates")
        if not isinstance(points, dict):
            continue
        named = {_FIDUCIALS[fold(key)]: at for key, at in points.items() if fold(key) in _FIDUCIALS}
        if len(named) < 3:
            continue
        unit = content.get(f"{group}CoordinateUnits") or content.get("MEGCoordinateUnits")
        try:
            positions = np.array(list(named.values()), dtype=float).reshape(3, 3)
            positions *= 10.0 ** METRE_EXPONENT[unit_symbol(str(unit))]
        except (ValueError, TypeError, KeyError) as error:
            raise OpmdError(
                f"{path}: give each of {group}Coordinates as three numbers, and "
                "MEGCoordinateUnits as m, cm or mm."
            ) from error
        return {name: (x, y, z) for name, (x, y, z) in zip(named, positions.tolist(), strict=True)}
    return {}
