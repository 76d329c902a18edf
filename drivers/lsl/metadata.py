"""The channels in a stream's metadata, under `desc/channels/channel`, in either dialect.

mne-lsl gives `unit` as a power of ten, and the place as `loc`, in metres. XDF gives `unit` as a
word, with `location` in millimetres and `orientation`.
"""

import math
import re
from collections import Counter
from xml.etree.ElementTree import Element, ParseError, fromstring

from ...core.errors import ConfigError, listing
from ...core.frames import Vector
from ...core.layout import Channel, ChannelKind, Layout
from ...formats.tables.units import TESLA, VOLT, direction
from ..network.channels import infer_kind

MAX_METADATA_CHARACTERS = 16 * 1024**2

# By `type` without its punctuation. Any other that is stated is auxiliary.
_TYPES: dict[ChannelKind, tuple[str, ...]] = {
    "primary": ("mag", "meg", "megmag", "opm", "magnetometer", "grad"),
    "reference": ("refmeg", "megref", "megrefmag", "ref", "reference"),
    "trigger": ("stim", "stimulus", "trig", "trigger", "trg", "marker", "markers"),
}
_KINDS: dict[str, ChannelKind] = {name: kind for kind, names in _TYPES.items() for name in names}
_TYPES_IN_VOLTS = ("eeg", "eog", "ecg", "emg", "ecog", "seeg", "dbs", "bio", "resp")
_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}


def parse_channels(xml: str, count: int) -> Layout:
    """The `count` channels of a stream, with their units as words, or '' where none is stated."""
    if len(xml) > MAX_METADATA_CHARACTERS:
        raise _unusable(f"is longer than the limit of {MAX_METADATA_CHARACTERS} characters")
    try:
        nodes = fromstring(xml).findall("desc/channels/channel")
    except (ParseError, ValueError) as error:
        raise _unusable(f"is not valid XML ({error})") from error
    if len(nodes) not in (0, count):
        raise _unusable(f"describes {len(nodes)} channels, and the stream has {count}")
    nodes = nodes or [Element("channel")] * count
    channels = tuple(_channel(node, number) for number, node in enumerate(nodes, 1))
    if repeated := [name for name, n in Counter(c.name for c in channels).items() if n > 1]:
        raise _unusable(f"calls more than one channel {listing(repeated)}")
    return Layout(channels)


def _unusable(fault: str) -> ConfigError:
    return ConfigError(f"The LSL stream's metadata {fault}. Correct the program that sends it.")


def _channel(node: Element, number: int) -> Channel:
    name = _text(node, "label") or _text(node, "name") or f"CH{number}"
    stated_type = re.sub(r"[\W_]", "", _text(node, "type").casefold())
    unit = _text(node, "unit")
    kind = _KINDS.get(stated_type, "aux") if stated_type else infer_kind(name, _spelled(unit))
    if power := re.fullmatch(r"([-+]?\d{1,2})(\.0*)?", unit, re.ASCII):
        unit = _from_power(int(power[1]), kind, stated_type)
    channel = Channel(name, kind, _spelled(unit))
    if not channel.is_field:
        return channel
    position = _vector(node, "loc", ("R0x", "R0y", "R0z"))
    axis = _vector(node, "loc", ("Ezx", "Ezy", "Ezz"))
    if not (position and axis and any(axis)):
        position = _vector(node, "location", ("X", "Y", "Z"), 1e-3)
        axis = _vector(node, "orientation", ("X", "Y", "Z"))
    if not (position and axis and (axis := direction(*axis))):
        return channel
    # A planar gradiometer does not measure the field along any axis.
    return Channel(name, kind, channel.unit, position, None if unit == "T/m" else axis)


def _from_power(power: int, kind: ChannelKind, stated_type: str) -> str:
    """The unit that is this power of ten of the type's SI unit, or '' if there is none."""
    if stated_type == "grad":
        return "T/m" if power == 0 else ""
    field = kind in ("primary", "reference")
    # Without a type, a 0 does not say of what it is the power.
    if not stated_type or not (field or stated_type in _TYPES_IN_VOLTS):
        return ""
    units = TESLA if field else VOLT
    return next((unit for unit, size in units.items() if round(math.log10(size)) == power), "")


def _spelled(unit: str) -> str:
    """XDF's words, such as `microvolts`, as symbols."""
    word = re.fullmatch(rf"({'|'.join(_PREFIXES)})[ -]?(tesla|volt)s?", unit.casefold())
    return _PREFIXES[word[1]] + word[2][0].upper() if word else unit


def _text(node: Element, path: str) -> str:
    return " ".join(node.findtext(path, "").split())


def _vector(node: Element, tag: str, parts: tuple[str, ...], scale: float = 1.0) -> Vector | None:
    try:
        x, y, z = (scale * float(_text(node, f"{tag}/{part}")) for part in parts)
    except ValueError:
        return None
    return (x, y, z) if math.isfinite(x + y + z) else None
