"""The channels of a Neuro-1: their names, and their rows in a frame."""

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, listing
from ...core.layout import Channel, Layout
from ...formats.tables.units import TESLA
from ..base import SourceInfo
from ..network.channels import chosen_kinds, scaled, with_kinds
from .frames import Frame, samples_of
from .settings import SLOTS, Neuro1Settings

AXES = "XYZ"
# What a saturated channel reads, in the system's unit.
_RAIL = 32768.5


class ChannelMap:
    """The published channels of a system with `slots` sensors, and the way from a frame to them."""

    def __init__(self, settings: Neuro1Settings, slots: int) -> None:
        self._settings = settings
        sensors = sorted(set(settings.sensors)) or range(1, slots + 1)
        if sensors[-1] > slots:
            raise ConfigError(f"The system has {slots} sensors. Correct neuro1.sensors.")
        tesla = TESLA[settings.unit]
        by_row = {
            at * slots + sensor - 1: Channel(f"{axis}{sensor}", limit=_RAIL * tesla)
            for at, axis in enumerate(AXES)
            for sensor in sensors
        }
        aux = _aux_channels(settings)
        by_row |= {3 * slots + r: aux.get(r, Channel(f"AUX{r}", "aux", "")) for r in range(slots)}
        if taken := settings.named_rows.keys() & {
            channel.name
            for row, channel in by_row.items()
            if settings.named_rows.get(channel.name) != row - 3 * slots
        }:
            raise ConfigError(
                f"{listing(taken)} names a channel already. Change neuro1.named_rows."
            )
        stated = Layout(tuple(by_row.values()))
        self.layout = with_kinds(stated, chosen_kinds(settings, "neuro1"), "neuro1")
        pairs = zip(stated.channels, self.layout.channels, strict=True)
        if wrong := [new.name for old, new in pairs if old.is_field != new.is_field]:
            raise ConfigError(
                f"[neuro1] gives {listing(wrong)} a kind that it cannot have. A reference is a "
                "sensor's channel, and a trigger line is in the auxiliary block."
            )
        self._rows = np.array(list(by_row))
        self._scale = np.where(self._rows < 3 * slots, tesla, 1.0)

    def source(self, rate: float) -> SourceInfo:
        settings = self._settings
        details = {"driver": "neuro1", "host": settings.host, "unit": settings.unit}
        return SourceInfo(self.layout, rate, details=details)

    def data(self, frame: Frame) -> Array:
        """(channels, samples), in SI units."""
        return scaled(samples_of(frame)[self._rows], self._scale)


def _aux_channels(settings: Neuro1Settings) -> dict[int, Channel]:
    """By row. A digital line reads 0 or 1, and so has no unit."""
    return {
        **{r: Channel(f"T{n}", "trigger", "") for n, r in enumerate(settings.digital_rows, 1)},
        **{r: Channel(f"A{n}", "aux", "V") for n, r in enumerate(settings.analog_rows, 1)},
        **{r: Channel(name, "aux", "") for name, r in settings.named_rows.items()},
    }


def predict_source(settings: Neuro1Settings, rate: float) -> SourceInfo:
    """What a system of the usual size would give at `rate`, found without one."""
    settings.require_host()
    return ChannelMap(settings, SLOTS).source(rate)
