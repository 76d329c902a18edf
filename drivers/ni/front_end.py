"""The digital front end: oversampling, anti-aliasing, skew correction and the channels' limits."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.errors import ConfigError, suggest
from ...core.layout import Channel, Layout
from ...dsp.numerics.decimate import Decimator
from ..base import SourceInfo
from ..quspin.protocol import MODULATION_HZ, VOLTS_PER_TESLA
from ..quspin.settings import QuspinSettings
from .settings import CONVERSIONS_PER_S, SETTLING_S, Input, NiSettings

_TIMEBASE_HZ = 80e6
# NI-DAQmx adds 10 µs to the fastest conversion; its own tests expect this divisor of a 9205.
_PADDED_CONVERT_RATE = _TIMEBASE_HZ / 1121
# A rail is never one exact value, so a channel counts as saturated from this fraction of it.
# Chosen by judgement, and not checked on hardware.
_RAIL_FRACTION = 0.98


@dataclass(frozen=True)
class ScanTiming:
    """A task's sampling rate, conversion rates and ranges, as predicted or as read back."""

    adc_rate: float
    convert_rates: dict[str, float]
    """By module."""
    ranges_v: tuple[float, ...]
    """By input."""
    details: dict[str, Any] = field(default_factory=dict)
    """Whatever else the device reported."""


def predict_timing(settings: NiSettings, adc_rate: float | None = None) -> ScanTiming:
    """The timing that NI's documents lead one to expect, at `adc_rate` if that is known."""
    adc_rate = adc_rate or _TIMEBASE_HZ / math.floor(_TIMEBASE_HZ / settings.adc_rate)
    # All modules get the same padding, so the longest scan decides.
    convert_rate = settings.convert_rate or max(
        _PADDED_CONVERT_RATE, adc_rate * settings.longest_scan
    )
    return ScanTiming(
        adc_rate,
        dict.fromkeys(settings.inputs_by_module, convert_rate),
        tuple(map(settings.range_of, settings.channels)),
    )


class FrontEnd:
    """The published rate, anti-alias filter and channels that follow from one `ScanTiming`.

    `factor` is the decimation factor, `pass_hz` and `stop_hz` are the filter's band edges, and
    `skew_s` is how long after the start of a scan each published input is converted.
    """

    def __init__(self, settings: NiSettings, timing: ScanTiming) -> None:
        self.settings, self.timing = settings, timing
        self.rows = [row for row, entry in enumerate(settings.channels) if entry.kind != "ground"]
        """The task's rows that are published."""
        self.inputs = [settings.channels[row] for row in self.rows]
        self.factor = max(1, round(timing.adc_rate / settings.rate))
        self.rate = timing.adc_rate / self.factor
        # The band between the edges sets the delay: these keep it under 5 ms from 1 kHz up.
        self.pass_hz = min(max(0.16 * self.rate, min(150.0, 0.3 * self.rate)), 320.0)
        self.stop_hz = min(0.72 * self.rate, 0.97 * MODULATION_HZ)
        modules = [entry.module for entry in settings.channels]
        self.skew_s = [
            modules[:row].count(modules[row]) / timing.convert_rates[modules[row]]
            for row in self.rows
        ]

    def decimator(self) -> Decimator:
        adc_rate = self.timing.adc_rate
        skew_s = np.minimum(self.skew_s, 1 / adc_rate)
        triggers = np.flatnonzero([entry.kind == "trigger" for entry in self.inputs])
        return Decimator(adc_rate, self.factor, self.pass_hz, self.stop_hz, skew_s, triggers)

    def limit(self, row: int, gain: str) -> float:
        """The field at which a published row saturates, in the converter or in the sensor."""
        rail_v = min(self.timing.ranges_v[self.rows[row]], self.settings.swing_v)
        return _RAIL_FRACTION * rail_v / VOLTS_PER_TESLA[gain]

    def source(self) -> SourceInfo:
        layout = Layout(tuple(map(self._channel, range(len(self.inputs)), self.inputs)))
        if self.settings.layout:
            from ...formats.layouts import apply_layout

            layout = apply_layout(layout, self.settings.layout)
        delay_s = self.decimator().delay_s
        details = {
            "driver": "ni",
            "server": self.settings.server,
            "adc_rate": self.timing.adc_rate,
            "oversample": self.factor,
            "convert_rates": self.timing.convert_rates,
            "flat_to_hz": self.pass_hz,
            "delay_s": delay_s,
            "inputs": {entry.label: self._wiring(row) for row, entry in enumerate(self.inputs)},
            **self.timing.details,
        }
        return SourceInfo(layout, self.rate, delay_s, details=details)

    def _channel(self, row: int, entry: Input) -> Channel:
        assert entry.kind != "ground"
        if not entry.is_field:
            return Channel(entry.label, entry.kind, "V")
        orientation = None
        if entry.orientation:
            x, y, z = (part / math.hypot(*entry.orientation) for part in entry.orientation)
            orientation = x, y, z
        limit = self.limit(row, self.settings.gain_of(entry))
        return Channel(entry.label, entry.kind, "T", entry.position, orientation, limit)

    def _wiring(self, row: int) -> dict[str, Any]:
        entry = self.inputs[row]
        return {
            "input": entry.input,
            "terminal": self.settings.terminal_of(entry),
            "range_v": self.timing.ranges_v[self.rows[row]],
            "skew_s": self.skew_s[row],
            "polarity": entry.polarity,
            "sensor": entry.sensor,
            "axis": entry.axis,
            "gain": self.settings.gain_of(entry) if entry.is_field else None,
        }


def predict_source(settings: NiSettings, quspin: QuspinSettings) -> SourceInfo:
    """What the driver will deliver if the device behaves as documented. Touches no device."""
    if not settings.channels:
        raise ConfigError("The configuration has no [[ni.channels]]. `opmd init` writes them.")
    for sensor in quspin.ports:
        if sensor not in settings.gains:
            advice = suggest(sensor, settings.gains) if settings.gains else "Name their sensors."
            raise ConfigError(f"quspin.ports has {sensor!r}, but no [[ni.channels]] does. {advice}")
    return FrontEnd(settings, predict_timing(settings)).source()


def describe_front_end(settings: NiSettings) -> list[str]:
    """The front end in a few lines, with advice on the wiring."""
    front_end = FrontEnd(settings, timing := predict_timing(settings))
    lines = [
        f"NI: converts at {timing.adc_rate:.7g} Hz, publishes at {front_end.rate:.7g} Hz, "
        f"flat to {front_end.pass_hz:.0f} Hz, delay {front_end.decimator().delay_s * 1e3:.1f} ms"
    ]
    for module in settings.inputs_by_module:
        scan = [entry for entry in settings.channels if entry.module == module]
        spacing_s = 1 / timing.convert_rates[module]
        name = scan[0].input.partition("/")[0]
        lines.append(
            f"{name}: {len(scan)} inputs, {spacing_s * 1e6:.1f} µs apart, "
            f"{len(scan) * timing.adc_rate / CONVERSIONS_PER_S:.0%} of the converter's rate"
        )
        if spacing_s < 0.95 * SETTLING_S:
            lines.append("Inputs under 8 µs apart settle less well. A lower ni.oversample helps.")
        # The scan wraps around: its first input follows its last.
        lines += [
            f"{entry.label} is converted right after the {before.kind} input {before.label}, and "
            "may pick up its signal. An input of kind `ground` between them prevents that."
            for before, entry in zip([scan[-1], *scan[:-1]], scan, strict=True)
            if before.kind in ("trigger", "aux") and entry.is_field
        ]
    return lines
