"""Units as files spell them."""

import math
import re
from collections.abc import Sequence

from ...core.layout import Channel, ChannelKind, Vector

QUSPIN_VOLTS_PER_NT = 2.7
TESLA = {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "nT": 1e-9, "pT": 1e-12, "fT": 1e-15}
VOLT = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
SECOND = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRE_EXPONENT = {"m": 0, "cm": -2, "mm": -3}

_SPELLINGS = {unit.lower(): unit for unit in (*TESLA, *VOLT, *SECOND, *METRE_EXPONENT)} | {
    "tesla": "T",
    "nanotesla": "nT",
    "picotesla": "pT",
    "femtotesla": "fT",
    "volt": "V",
    "sec": "s",
    "second": "s",
    "meter": "m",
    "metre": "m",
    "centimeter": "cm",
    "centimetre": "cm",
    "millimeter": "mm",
    "millimetre": "mm",
}


def spelt(text: str) -> str:
    """The symbol of a known unit in any letter case, or else `text` itself."""
    word = text.strip(" ()[]").casefold().replace("μ", "u")
    return (
        _SPELLINGS.get(word) or (len(word) > 4 and _SPELLINGS.get(word.removesuffix("s"))) or text
    )


def split_unit(label: str) -> tuple[str, str]:
    """`Px (mm)` gives `Px` and `mm`. A label without a known unit gives itself and ''."""
    match = re.fullmatch(r"(.*?\S) ?[(\[] ?(\w+) ?[)\]]", label)
    if match and (unit := spelt(match[2])) in _SPELLINGS.values():
        return match[1], unit
    return label, ""


def is_units_row(cells: Sequence[str]) -> bool:
    """Whether a row under a header holds nothing but units and placeholders for none."""
    return all(spelt(cell) in _SPELLINGS.values() or not cell.strip("-–[]() ") for cell in cells)


def in_si(name: str, kind: ChannelKind, unit: str) -> tuple[Channel, float]:
    """A channel in SI units and the factor that gets it there: NaN for a field of unknown unit."""
    unit = spelt(unit)
    if unit in TESLA:
        return Channel(name, kind, "T"), TESLA[unit]
    if kind in ("primary", "reference"):
        return Channel(name, kind, "T/m" if unit == "T/m" else "T"), (
            1.0 if unit == "T/m" else math.nan
        )
    if unit in VOLT or kind == "trigger":
        return Channel(name, kind, "V"), VOLT.get(unit, 1.0)
    return Channel(name, kind, "" if unit.lower() in ("n/a", "unknown") else unit), 1.0


def direction(x: float, y: float, z: float) -> Vector | None:
    """A unit vector, or None if there is no direction. One that is already so keeps its bits."""
    length = math.hypot(x, y, z)
    if not 0 < length < math.inf:
        return None
    length = 1.0 if abs(length - 1) < 1e-12 else length
    return float(x / length), float(y / length), float(z / length)
