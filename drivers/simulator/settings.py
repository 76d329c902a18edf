"""The `[simulate]` section of the configuration."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ...core.errors import suggest
from ...core.layout import Vector
from ...core.settings import Settings

_MAX_CHANNELS = 2048
_AXES = {"dual": 2, "triaxial": 3}
_NAMED_RIGS = ("paper", "card32", "wholehead")


class Span(Settings):
    """A stretch of the run."""

    start_s: float = Field(default=0.0, ge=0)
    """When it begins."""
    stop_s: float | None = None
    """When it ends. Without this it lasts for good."""

    @property
    def end_s(self) -> float:
        return math.inf if self.stop_s is None else self.stop_s

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end_s <= self.start_s:
            raise ValueError("stop_s must come after start_s")
        return self


class Line(Span):
    """A wandering line from a new place in the room."""

    hz: float = Field(gt=0)
    """Its frequency."""
    pt: float = Field(default=10.0, ge=0, le=1e6)
    """Its amplitude on a typical channel."""


class BrainTone(Span):
    """A steady oscillation of one dipole in the head."""

    hz: float = Field(gt=0)
    """Its frequency."""
    nam: float = Field(default=20.0, ge=0, le=1e6)
    """Its amplitude in nA·m."""


class Fault(Span):
    """A channel that fails."""

    channel: str
    """Its name."""
    kind: Literal["flat", "railed", "noisy", "nan"]
    """How it fails."""


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _from_frequencies(value: Any) -> Any:
    return [
        {"hz": item} if isinstance(item, str | int | float) else item for item in _as_list(value)
    ]


class SimulatorSettings(Settings):
    """A rig, a room and what happens in it."""

    rig: str = "card32"
    """paper, card32, wholehead, dual:N or triaxial:N, for N sensors."""
    scene: Literal["head", "phantom", "empty"] = "head"
    """What is in the helmet."""
    room: int = Field(default=0, ge=0)
    """Seeds what stays put: the sensors' errors and the places of all sources."""
    seed: int = Field(default=0, ge=0)
    """Seeds the time courses."""
    paced: bool = True
    """Deliver samples in real time, and not as fast as they can be made."""
    mains_hz: float = Field(default=60.0, ge=10, le=200)
    """The frequency of the mains."""
    phantom_nam: float = Field(default=100.0, ge=0, le=1e6)
    """Amplitude of the phantom's 23 Hz dipole, in nA·m."""
    phantom_m: Vector | None = None
    """The phantom's dipole, from the centre of the head. By default the room's seed places it."""
    lines: Annotated[tuple[Line, ...], BeforeValidator(_from_frequencies)] = ()
    """Lines that the empty room lacks: [17, 41], or [{hz=17, pt=10, start_s=30, stop_s=90}]."""
    brain_tones: Annotated[tuple[BrainTone, ...], BeforeValidator(_from_frequencies)] = ()
    """Further dipoles in the head: [59], or [{hz=59, nam=20}]."""
    tone_hz: float | None = Field(default=None, gt=0)
    """A test tone, added alike to every field channel after the sensors' response."""
    tone_pt: float = Field(default=10.0, ge=0, le=1e6)
    """The test tone's amplitude."""
    bursts_s: Annotated[tuple[float, ...], BeforeValidator(_as_list)] = ()
    """When bursts of 0.7 s begin, each from a new place: [30, 45, 60]."""
    burst_pt: float = Field(default=40.0, ge=0, le=1e6)
    """A burst's peak on a typical channel."""
    movement: bool = False
    """Move the head in a 1 nT field with a 2 nT/m gradient, and add its pose as six channels."""
    coupling_drift: float = Field(default=0.0, ge=0, le=0.5)
    """The fraction by which each reference's gain wanders, over minutes."""
    heartbeat_bpm: float | None = Field(default=None, ge=30, le=240)
    """Add a heartbeat: about 70 for an adult, 140 for an infant."""
    ecg: bool = False
    """Add a channel ECG that carries the heartbeat."""
    blinks_per_minute: float | None = Field(default=None, gt=0, le=60)
    """Add eye blinks."""
    faults: Annotated[tuple[Fault, ...], BeforeValidator(_as_list)] = ()
    """[{channel="S03-Z", kind="railed", start_s=10, stop_s=20}]; also flat, noisy and nan."""
    device_loss: Annotated[tuple[Span, ...], BeforeValidator(_as_list)] = ()
    """When the device delivers nothing: [{start_s=10, stop_s=12}]."""

    @field_validator("rig")
    @classmethod
    def _known_rig(cls, rig: str) -> str:
        if match := re.fullmatch(r"(dual|triaxial):([0-9]{1,9})", rig):
            max_sensors = _MAX_CHANNELS // _AXES[match[1]]
            if not 1 <= int(match[2]) <= max_sensors:
                raise ValueError(f"{match[1]}:N takes 1 to {max_sensors} sensors")
        elif rig not in _NAMED_RIGS:
            known = (*_NAMED_RIGS, "dual:32", "triaxial:64")
            raise ValueError(f"There is no rig {rig!r}. {suggest(rig, known)}")
        return rig

    @model_validator(mode="after")
    def _ecg_has_a_heart(self) -> Self:
        if self.ecg and self.heartbeat_bpm is None:
            raise ValueError("ecg needs a heartbeat: set heartbeat_bpm too")
        return self

    @property
    def time_course_seed(self) -> int:
        """An empty room is another time, so that no calibration has seen the noise of its test."""
        return self.seed + 1_000_000 * (self.scene == "empty")

    @property
    def details(self) -> dict[str, Any]:
        """What a recording stores, so that its run can be made again."""
        chosen = self.model_dump(mode="json", exclude_defaults=True, exclude={"paced"})
        named = self.model_dump(include={"rig", "scene", "room", "seed"})
        return {"driver": "simulator", **named, **chosen}

    def empty_room(self) -> "SimulatorSettings":
        """The same rig and room at another time, with nobody in it and nothing happening."""
        same = self.model_dump(include={"rig", "room", "paced", "mains_hz"})
        seed = self.time_course_seed if self.scene == "empty" else self.seed
        return SimulatorSettings(**same, scene="empty", seed=seed)
