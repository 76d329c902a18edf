"""The `[ni]` section of the configuration, checked against the limits of an NI-9205."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from ...core.errors import ConfigError
from ...core.layout import Vector
from ...core.settings import Settings
from ..quspin.protocol import MODULATION_HZ, Gain

RANGES_V = (0.2, 1.0, 5.0, 10.0)
CONVERSIONS_PER_S = 250_000
DIFFERENTIAL_PINS = (*range(8), *range(16, 24))
# The longer of the two spacings at which NI specifies the settling between channels.
SETTLING_S = 8e-6
# The modulation must lie below half the converter's rate, or no filter can remove it.
_MIN_ADC_RATE = 2000


def _known_range(volts: float) -> float:
    if volts not in RANGES_V:
        raise ValueError(f"The NI-9205 has no ±{volts:g} V range. Choose 0.2, 1, 5 or 10.")
    return volts


def _known_address(server: str) -> str:
    """As HOST:PORT, with NI's port if none is given."""
    match = re.fullmatch(r"([\w.-]+|\[[\w:]+\])(?::(\d{1,5}))?", server)
    if not match or not 0 < int(match[2] or 1) < 2**16:
        raise ValueError(f"{server!r} is no server address. Write it like 'daq-pc:31763'.")
    return f"{match[1]}:{match[2] or 31763}"


Range = Annotated[float, AfterValidator(_known_range)]
Terminal = Literal["diff", "rse", "nrse"]


class Input(Settings):
    """One analog input. A module scans its inputs in the order in which they are listed."""

    input: str
    """Module and input, such as "cDAQ1Mod1/ai0"; of a differential pair, the positive one."""
    kind: Literal["primary", "reference", "trigger", "aux", "ground"] = "primary"
    """What is wired to it. A `ground` input is scanned and dropped, to part its neighbours."""
    sensor: str | None = Field(default=None, min_length=1)
    """The sensor's name, shared by its axes."""
    axis: Literal["x", "y", "z"] | None = None
    """The sensor's output."""
    name: str | None = Field(default=None, min_length=1)
    """The channel's name. The default joins sensor and axis, as in "A1-Z"."""
    gain: Gain | None = None
    """The sensor's gain mode, if it is not `ni.gain`."""
    polarity: Literal[1, -1] = 1
    """-1 inverts the signal."""
    position: Vector | None = None
    """The centre of the cell, in metres."""
    orientation: Vector | None = None
    """The direction of the sensitive axis."""
    terminal: Terminal | None = None
    """The terminal mode, if it is not `ni.terminal`."""
    range_v: Range | None = None
    """The range. The default is `ni.range_v`, and 10 for a trigger or an auxiliary signal."""

    @field_validator("axis", "terminal", "gain", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.casefold() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not re.fullmatch(r"[^/,:]+/ai\d+", self.input, re.IGNORECASE):
            raise ValueError(
                f"{self.input!r} is not one analog input. Write it like 'cDAQ1Mod1/ai0'; "
                "`opmd devices` lists the modules."
            )
        if self.pin > 31:
            raise ValueError(f"There is no {self.input}. An NI-9205 has ai0 to ai31.")
        if not self.is_field and (self.gain or self.sensor or self.position or self.orientation):
            raise ValueError(
                f"{self.input} is of kind {self.kind}, which has no sensor, gain, position or "
                "orientation. Remove them, or change the kind."
            )
        if (self.position is None) != (self.orientation is None):
            raise ValueError(f"Give {self.input} both a position and an orientation, or neither.")
        if self.orientation and not any(self.orientation):
            raise ValueError(f"The orientation of {self.input} is zero. Give a direction.")
        if self.position and math.hypot(*self.position) > 3:
            raise ValueError(f"The position of {self.input} is over 3 m away. Give it in metres.")
        return self

    @property
    def module(self) -> str:
        """In lower case, since NI-DAQmx ignores case."""
        return self.input.partition("/")[0].casefold()

    @property
    def pin(self) -> int:
        return int(self.input.partition("/")[2][2:])

    @property
    def is_field(self) -> bool:
        return self.kind in ("primary", "reference")

    @property
    def label(self) -> str:
        if self.sensor and not self.name:
            return f"{self.sensor}-{self.axis.upper()}" if self.axis else self.sensor
        return self.name or self.input.replace("/", "-")


class NiSettings(Settings):
    """Acquisition from NI-9205 modules in one CompactDAQ chassis."""

    channels: tuple[Input, ...] = ()
    """The inputs, one table each: see docs/hardware.md."""
    rate: float = Field(default=1000.0, ge=100, le=125_000)
    """Samples a second that the daemon publishes. The chassis may round it up."""
    oversample: PositiveInt | None = None
    """Conversions for each published sample. The default reaches 5 kHz, or 4 kHz on a module
    with over 25 inputs."""
    terminal: Terminal = "diff"
    """Terminal mode: differential, or single-ended against COM (`rse`) or AISENSE (`nrse`)."""
    range_v: Range = 5.0
    """Input range of the sensors' channels, in ± volts: 0.2, 1, 5 or 10."""
    gain: Gain = "1x"
    """The gain mode that the sensors are in. It cannot be told from the voltage."""
    swing_v: PositiveFloat = 5.0
    """The voltage at which a sensor's output saturates."""
    layout: Path | None = None
    """A table or FIF file that gives positions and orientations by channel name."""
    server: Annotated[str, AfterValidator(_known_address)] | None = None
    """HOST:PORT of NI's gRPC device server. Without it, the local NI-DAQmx is used."""
    server_certificate: Path | None = None
    """The PEM certificate that the server must prove itself with; it turns on TLS."""
    client_certificate: Path | None = None
    """Our PEM certificate, for a server that demands one."""
    client_key: Path | None = None
    """The PEM private key of `client_certificate`."""
    timeout_s: PositiveFloat = Field(default=3.0, le=8)
    """A device or server that stays silent for this long counts as lost."""
    give_up_s: PositiveFloat | None = None
    """Exit when the device has been lost for this long. The default is to wait for ever."""
    buffer_s: PositiveFloat = Field(default=10.0, le=600)
    """How much NI-DAQmx holds for a reader that falls behind."""
    convert_rate: PositiveFloat | None = Field(default=None, le=CONVERSIONS_PER_S)
    """Conversions a second within one scan. The default is NI's choice."""
    wait_mode: Literal["sleep", "yield", "poll", "wait_for_interrupt"] | None = None
    """How NI-DAQmx waits for samples. The default is NI's choice."""
    usb_request_bytes: PositiveInt | None = None
    """Size of one USB transfer. The default is NI's choice."""
    usb_request_count: PositiveInt | None = None
    """USB transfers in flight. The default is NI's choice."""

    @property
    def inputs_by_module(self) -> Counter[str]:
        return Counter(entry.module for entry in self.channels)

    @property
    def longest_scan(self) -> int:
        return max(self.inputs_by_module.values(), default=1)

    @property
    def adc_rate(self) -> float:
        """The rate to ask of the chassis."""
        if self.oversample:
            return self.rate * self.oversample
        preferred = self.rate * math.ceil(5000 / self.rate)
        if preferred * self.longest_scan * SETTLING_S <= 1:
            return preferred
        return self.rate * math.ceil(4000 / self.rate)

    @property
    def gains(self) -> dict[str, str]:
        """The gain mode of each named sensor."""
        return {entry.sensor: self.gain_of(entry) for entry in self.channels if entry.sensor}

    def gain_of(self, entry: Input) -> str:
        return entry.gain or self.gain

    def terminal_of(self, entry: Input) -> str:
        return entry.terminal or self.terminal

    def range_of(self, entry: Input) -> float:
        return entry.range_v or (10.0 if entry.kind in ("trigger", "aux") else self.range_v)

    @model_validator(mode="after")
    def _each_pin_once(self) -> Self:
        users: dict[tuple[str, int], Input] = {}
        for entry in self.channels:
            differential = self.terminal_of(entry) == "diff"
            if differential and entry.pin not in DIFFERENTIAL_PINS:
                raise ValueError(
                    f"{entry.input} is the negative half of the differential pair of "
                    f"ai{entry.pin - 8}. Use ai0 to ai7 and ai16 to ai23, or a single-ended mode."
                )
            for pin in (entry.pin, entry.pin + 8) if differential else (entry.pin,):
                if (other := users.setdefault((entry.module, pin), entry)) is not entry:
                    raise ValueError(
                        f"ai{pin} is used twice: by {other.label} ({other.input}) and by "
                        f"{entry.label} ({entry.input}). A differential input N also takes N+8. "
                        "Move one to a free input."
                    )
        return self

    @model_validator(mode="after")
    def _sensors_are_consistent(self) -> Self:
        for name, count in Counter(entry.label for entry in self.channels).items():
            if count > 1:
                raise ValueError(
                    f"{count} inputs are called {name}. Give each its own name or axis."
                )
        gains = self.gains
        for entry in self.channels:
            if entry.sensor and self.gain_of(entry) != gains[entry.sensor]:
                raise ValueError(
                    f"The axes of {entry.sensor} differ in gain, but a sensor has one gain mode. "
                    "Give them all the same."
                )
        if self.channels and not any(entry.is_field for entry in self.channels):
            raise ValueError("No input is a primary or a reference. Add the sensors' inputs.")
        return self

    @model_validator(mode="after")
    def _converter_keeps_up(self) -> Self:
        needed = self.adc_rate * self.longest_scan
        if needed > CONVERSIONS_PER_S:
            raise ValueError(
                f"{self.longest_scan} inputs at {self.adc_rate:g} Hz need {needed / 1000:g} kS/s, "
                "but an NI-9205 converts at most 250 kS/s. Lower ni.rate or ni.oversample."
            )
        if self.convert_rate and self.convert_rate < needed:
            raise ValueError(
                f"At this ni.convert_rate a scan outlasts a sample. Raise it to {needed:g} or more."
            )
        if self.adc_rate < _MIN_ADC_RATE:
            raise ValueError(
                f"Converting at {self.adc_rate:g} Hz folds the sensors' {MODULATION_HZ:g} Hz "
                "modulation into the signal. Remove ni.oversample, or raise it to "
                f"{math.ceil(_MIN_ADC_RATE / self.rate)} or more."
            )
        return self

    @model_validator(mode="after")
    def _certificates_are_complete(self) -> Self:
        mutual = self.client_certificate, self.client_key, self.server_certificate
        if any(mutual[:2]) and not all(mutual):
            raise ValueError(
                "Give ni.client_certificate, ni.client_key and ni.server_certificate together."
            )
        return self

    @classmethod
    def on_server(cls, server: str | None) -> Self:
        """The defaults, with a server that was named on the command line."""
        try:
            return cls(server=server and _known_address(server))
        except ValueError as error:
            raise ConfigError(str(error)) from None
