"""Units as files spell them."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...core.block import Array
from ...core.layout import Channel, ChannelKind, Layout, Vector
from .numerals import FULL_WIDTH

QUSPIN_VOLTS_PER_NT = 2.7
TESLA = {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "nT": 1e-9, "pT": 1e-12, "fT": 1e-15}
VOLT = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
SECOND = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRE_EXPONENT = {"m": 0, "cm": -2, "mm": -3}

_TRIGGER = re.compile(
    r"trig|port\d|(?<![a-z])(ttl|stim|stimulus|digital|markers?|events?|sti ?\d+)(?![a-z])"
    r"|(?<![a-z0-9])(di|dio|line|pfi)[ _]?\d+$",
    re.I,
)
_SYMBOLS = (*TESLA, *VOLT, *SECOND, *METRE_EXPONENT)
_SPELLINGS = {unit.lower(): unit for unit in _SYMBOLS} | {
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


def unit_symbol(text: str) -> str:
    """The symbol of a known unit in any letter case, or else `text` itself."""
    word = text.strip(" ()[]").casefold().replace("μ", "u")
    singular = word.removesuffix("s") if len(word) > 4 else word
    return _SPELLINGS.get(word) or _SPELLINGS.get(singular) or text


def split_unit(label: str) -> tuple[str, str]:
    """`Px (mm)` gives `Px` and `mm`. A label without a known unit gives itself and ''."""
    match = re.fullmatch(r"(.*?\S) ?[(\[] ?(\w+) ?[)\]]", label.translate(FULL_WIDTH))
    if match and (unit := unit_symbol(match[2])) in _SYMBOLS:
        return match[1], unit
    return label, ""


def is_units_row(cells: Sequence[str]) -> bool:
    """Whether a row under a header holds nothing but units and placeholders for none."""
    return all(
        unit_symbol(cell) in _SYMBOLS or cell.strip("-–[]() ") in ("", "1|0") for cell in cells
    )


def is_trigger(label: str, unit: str) -> bool:
    """Whether a channel's name or unit shows a trigger line, where a format has no types."""
    is_named = bool(_TRIGGER.search(split_unit(label)[0]))
    return unit == "1|0" or (is_named and unit_symbol(unit) not in TESLA)


def layout_in_si(stated: Iterable[tuple[str, ChannelKind, str]]) -> tuple[Layout, Array]:
    """A layout from each channel's name, kind and stored unit, and the (channels,) scale to SI."""
    channels, scale = zip(*(_in_si(*channel) for channel in stated), strict=True)
    return Layout(channels), np.array(scale)


def _in_si(name: str, kind: ChannelKind, unit: str) -> tuple[Channel, float]:
    """A channel in SI units and the factor that gets it there: NaN for a field of unknown unit."""
    unit = unit_symbol(unit)
    if unit in TESLA:
        return Channel(name, kind, "T"), TESLA[unit]
    if kind in ("primary", "reference"):
        planar = unit == "T/m"
        return Channel(name, kind, unit if planar else "T"), 1.0 if planar else math.nan
    if unit in VOLT:
        return Channel(name, kind, "V"), VOLT[unit]
    has_none = kind == "trigger" or unit.lower() in ("n/a", "unknown")
    return Channel(name, kind, "" if has_none else unit), 1.0


def direction(x: float, y: float, z: float) -> Vector | None:
    """A unit vector, or None if there is no direction. One that is already so keeps its bits."""
    length = math.hypot(x, y, z)
    if not 0 < length < math.inf:
        return None
    length = 1.0 if abs(length - 1) < 1e-12 else length
    return float(x / length), float(y / length), float(z / length)
