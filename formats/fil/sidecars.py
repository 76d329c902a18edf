"""The channels, landmarks and dates that the sidecars of FIL, Cerca and BIDS describe."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import OpmdError, suggest
from ...core.frames import Vector, as_vector
from ...core.layout import ChannelKind
from ..limits import check_channels
from ..store.inheritance import applicable
from ..tables.bands import PassBand
from ..tables.dates import parse_date
from ..tables.delimited import Row, Table, fold
from ..tables.points import FIDUCIAL_NAMES
from ..tables.text import from_inert, normalize_name, read_json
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
        check_channels(len(self.channels), path)
        if not self.channels:
            raise OpmdError(f"{path} lists no channels. Restore it from a copy.")
        for row in self.channels:
            if not self.name(row) or not row.cell(self._type):
                raise self.error(row.line, "a channel needs a name and a type. Mend that line.")

    def name(self, row: Row) -> str:
        return from_inert(normalize_name(row.cell(self._name)))

    def kind(self, row: Row) -> ChannelKind:
        return _KINDS.get(fold(row.cell(self._type)), "aux")

    def describe(self, row: Row) -> tuple[str, ChannelKind, str]:
        """The name, the kind and the stored unit."""
        return self.name(row), self.kind(row), from_inert(row.cell(self._unit))

    def aux_type(self, row: Row) -> str:
        return fold(row.cell(self._type)).upper()

    def aux_types(self) -> dict[str, str]:
        """By name, the type of each auxiliary channel."""
        return {self.name(r): self.aux_type(r) for r in self.channels if self.kind(r) == "aux"}

    def status(self, row: Row) -> str:
        if (status := row.cell(self._status)).lower() not in ("good", "bad", "n/a", ""):
            remedy = suggest(status, ("good", "bad"))
            raise self.error(row.line, f"{status!r} is not a status. {remedy}")
        return status.lower()

    def bad(self) -> list[str]:
        return [self.name(row) for row in self.channels if self.status(row) == "bad"]

    def band(self) -> PassBand:
        """What the columns `low_cutoff` and `high_cutoff` state for all the field channels."""
        columns = self.column("low_cutoff"), self.column("high_cutoff")
        bands = [
            PassBand.of(*(row.cell(column).replace(",", ".") for column in columns))
            for row in self.channels
            if self.kind(row) in ("primary", "reference")
        ]
        # Early versions of BIDS had the two the other way round.
        lows, highs = zip(*map(sorted, bands or [PassBand()]), strict=True)
        return PassBand(min(lows), max(highs))


def acquired_ns(path: Path) -> int:
    """The date that a BIDS dataset's `_scans.tsv` gives to a file, or 0."""
    for scans in applicable(path, "scans.tsv"):
        if scans.stat().st_size and (table := Table(scans)).find_header("filename", "acq_time"):
            name, date = table.column("filename"), table.column("acq_time")
            for row in table.rows():
                if row.cell(name).endswith(f"/{path.name}"):
                    return parse_date(row.cell(date))
    return 0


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
