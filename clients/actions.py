"""The operator's actions behind `opmd mark` and `opmd channels`."""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal, InvalidOperation

from ..core.errors import ConfigError
from ..core.layout import Layout
from .control import Control

_MAX_UNIX_S = 10**10
"""The year 2286. A larger number is in nanoseconds."""


def mark(control: Control, text: str, sample: int | None, time: str | None) -> int:
    """Place a marker, and return its sample."""
    if sample is not None and time is not None:
        raise ConfigError("Give --sample or --time, not both.")
    place = {} if sample is None else {"sample": sample}
    if time is not None:
        place = {"time": parse_time(time)}
    return control.request("mark", text=text, **place)["sample"]


def set_bad(control: Control, bad: Sequence[str], good: Sequence[str]) -> dict[str, int]:
    """Mark and unmark channels, or none if a name is wrong. Return the sample of each change."""
    layout = Layout.from_map(control.request("describe")["streams"]["raw"])
    for name in (*bad, *good):
        layout.index(name)
        if name in bad and name in good:
            raise ConfigError(f"{name} is named both bad and good. Choose one.")
    return {
        name: control.request("set_bad", channel=name, bad=name in bad)["sample"]
        for name in (*bad, *good)
    }


def parse_time(text: str) -> int:
    """Unix nanoseconds from Unix seconds, Unix nanoseconds or ISO 8601."""
    try:
        try:
            number = Decimal(text)
        except InvalidOperation:
            return round(datetime.fromisoformat(text).timestamp() * 1e6) * 1000
        if 0 <= number < _MAX_UNIX_S * 10**9:
            return int(number if number > _MAX_UNIX_S else number * 10**9)
    except (ValueError, OverflowError, OSError, InvalidOperation):
        pass
    raise ConfigError(
        f"{text!r} is not a time. Give Unix seconds or nanoseconds, or a date and time such as "
        "2026-03-01T14:05:07.250 (local, unless it names a zone)."
    )
