"""A peer's channels, completed by the settings: their kinds, and their scale to SI units."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, listing, suggest
from ...core.layout import Channel, ChannelKind, Layout
from ...formats.tables.units import TESLA, VOLT, unit_symbol
from .settings import GenericPeerSettings, PeerSettings

_TRIGGER_NAME = re.compile(r"STI|TRIG|STATUS", re.IGNORECASE)
# The last two are FieldLine's analogue inputs.
_AUX_NAME = re.compile(r"EEG|EOG|ECG|EMG|MISC|AUX|ADC|Input-|\d\d:00:0$", re.IGNORECASE)


def infer_kind(name: str, unit: str) -> ChannelKind:
    """The kind of a channel whose peer states none: by its unit, or else by its name."""
    unit = unit_symbol(unit)
    if unit in TESLA:
        return "primary"
    if _TRIGGER_NAME.match(name):
        return "trigger"
    return "aux" if unit in VOLT or _AUX_NAME.match(name) else "primary"


def chosen_kinds(settings: PeerSettings, section: str) -> dict[str, ChannelKind]:
    """The kinds that the settings give to channels, by name."""
    lists: dict[ChannelKind, tuple[str, ...]] = {
        "reference": settings.references,
        "trigger": settings.triggers,
        "aux": settings.aux if isinstance(settings, GenericPeerSettings) else (),
    }
    kinds: dict[str, ChannelKind] = {}
    for kind, names in lists.items():
        for name in names:
            if kinds.setdefault(name, kind) != kind:
                raise ConfigError(
                    f"[{section}] lists {name!r} as {kinds[name]} and as {kind}. Remove one."
                )
    return kinds


def with_kinds(layout: Layout, kinds: Mapping[str, ChannelKind], section: str) -> Layout:
    for name in kinds:
        if name not in layout.names:
            raise ConfigError(
                f"[{section}] names the channel {name!r}, which the source does not have. "
                f"{suggest(name, layout.names)}"
            )
    channels = tuple(replace(c, kind=kinds.get(c.name, c.kind)) for c in layout.channels)
    return replace(layout, channels=channels)


def in_si(stated: Layout, settings: GenericPeerSettings, section: str) -> tuple[Layout, Array]:
    """The layout in SI units, and the (channels,) scale that takes the peer's values there.

    `stated` has the units as the peer spells them, and '' where it gives none.
    """
    layout = with_kinds(stated, chosen_kinds(settings, section), section)
    if settings.unit == "V" and not len(layout.rows("primary")):
        # Sensors behind a converter, which knows only that they are voltages.
        volts = [c for c in layout.channels if c.kind == "aux" and unit_symbol(c.unit) in VOLT]
        sensors = (c.name for c in volts if c.name not in settings.aux)
        layout = with_kinds(layout, dict.fromkeys(sensors, "primary"), section)
    if not len(layout.field_rows):
        raise ConfigError(
            f"The source has no channel of magnetic field among {listing(layout.names)}. Choose "
            f'another; or, if these are sensors in volts, set {section}.unit = "V".'
        )
    units = [_unit_of(channel, settings, section) for channel in layout.channels]
    if unknown := [name for name, unit in zip(layout.names, units, strict=True) if unit is None]:
        raise ConfigError(
            f"The source does not state the unit of {listing(unknown, limit=4)}. Set "
            f"{section}.unit to T, nT, pT, fT or V, and list any channel that is no magnetometer "
            f"in {section}.aux or {section}.triggers."
        )
    symbols, scale = zip(*filter(None, units), strict=True)
    channels = tuple(replace(c, unit=u) for c, u in zip(layout.channels, symbols, strict=True))
    return replace(layout, channels=channels), np.array(scale)


def _unit_of(
    channel: Channel, settings: GenericPeerSettings, section: str
) -> tuple[str, float] | None:
    """The channel's SI unit and the factor to it, or None for a field of unknown unit."""
    unit = unit_symbol(channel.unit)
    if not channel.is_field:
        # A trigger line in any unit but volts holds its code as its value.
        other = "" if channel.kind == "trigger" or unit == "?" else unit
        known = {"T": TESLA, "V": VOLT}.items()
        return next(((si, scales[unit]) for si, scales in known if unit in scales), (other, 1.0))
    if unit == "T/m":
        return unit, 1.0
    # Senders that are told no unit say tesla, so the setting may correct that one.
    if unit not in TESLA | VOLT or (unit == "T" and settings.unit):
        unit = settings.unit
    elif settings.unit and settings.unit != ("V" if unit in VOLT else unit):
        raise ConfigError(
            f"The source gives {channel.name} in {unit}, but {section}.unit is {settings.unit}. "
            "Remove the setting, or correct the sender."
        )
    if unit is None:
        return None
    if unit in TESLA:
        return "T", TESLA[unit]
    if settings.volts_per_nt is None:
        raise ConfigError(
            f"{channel.name} is a magnetometer in volts. Set {section}.volts_per_nt to the "
            "sensors' gain."
        )
    return "T", VOLT[unit] * 1e-9 / settings.volts_per_nt


@np.errstate(over="ignore", invalid="ignore")
def scaled(values: Array, scale: Array) -> Array:
    """(channels, samples) of any type in SI units, as float32 that was rounded only once."""
    return (values * scale[:, None]).astype(np.float32)
