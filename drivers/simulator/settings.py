"""The `[simulate]` section of the configuration."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from ...core.errors import suggest
from ...core.layout import Vector
from ...core.settings import Settings

_MAX_CHANNELS = 2048
_AXES = {"dual": 2, "triaxial": 3}
_NAMED_RIGS = ("paper", "card32", "wholehead")
_MIN_BPM = 30
_TRACKED_TURN_DEG = 2.0
# What `worn` brings, always and with a subject. 19 nT turns an axis by 3° a nanotesla, as Borna et
# al. (2022) measured; 1° in 1 nT gives the published spectra of seated subjects.
_WORN_HELMET = {"broadband_ft": 45.0, "resonance_nt": 19.0}
_WORN_SUBJECT = {"turn_deg": 1.0, "heartbeat_bpm": 70.0, "rubs_per_minute": 4.0}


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


class Seizure(Span):
    """A rhythmic discharge of one dipole in the head, at 3 Hz with a harmonic."""

    nam: float = Field(default=300.0, ge=0, le=1e6)
    """Its amplitude in nA·m."""


class Askew(Settings):
    """A channel that is not as the layout says, in the empty room too."""

    channel: str
    """Its name."""
    degrees: float = Field(default=0.0, ge=0, le=180)
    """How far its axis is turned."""
    gain: float = Field(default=1.0, ge=-10, le=10)
    """A factor on its gain. -1 inverts it."""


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
    worn: bool = False
    """A helmet as labs use it: taken off its stand onto a moving head, in a busy room."""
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
    spikes_per_minute: float | None = Field(default=None, gt=0, le=60)
    """Add epileptic spikes of 400 nA·m."""
    seizures: Annotated[tuple[Seizure, ...], BeforeValidator(_as_list)] = ()
    """Rhythmic discharges, each from a new place in the head: [{start_s=30, stop_s=50}]."""
    broadband_ft: float | None = Field(default=None, ge=0, le=1e6)
    """White interference from three places, in fT/√Hz in all. By default 45 if worn, else 0."""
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
    fixed_array: bool = False
    """With `movement`: the sensors stay put, and the head moves within them, for `sss.movement`."""
    turn_deg: float | None = Field(default=None, ge=0, le=20)
    """The head's RMS turn about each axis. By default 1 if worn, 2 with `movement`, else 0."""
    remnant_nt: float = Field(default=1.0, ge=0, le=100)
    """The static field that the head moves in. Its gradient is twice as much a metre."""
    on_stand: bool = False
    """Leave a worn helmet where it was calibrated, with its sensors zeroed as they were."""
    resonance_nt: float | None = Field(default=None, ge=1)
    """The sensors' half width, which sets their nonlinearity. By default 19 if worn, else none."""
    rubs_per_minute: float | None = Field(default=None, ge=0, le=30)
    """How often a cable rubs, and disturbs its sensor for 1 s. By default 4 if worn, else 0."""
    askew: Annotated[tuple[Askew, ...], BeforeValidator(_as_list)] = ()
    """Sensors that sit wrongly: [{channel="S03-Z", degrees=25}, {channel="S07-Y", gain=-1}]."""
    misplaced_mm: float = Field(default=0.0, ge=0, le=5)
    """How far every sensor is from where the layout has it, each in a direction of its own."""
    misplaced_deg: float = Field(default=0.0, ge=0, le=45)
    """How far every sensor is turned in its slot, beyond the 2° that each axis is off anyway."""
    coils: Literal["together", "in_turn", "halo"] | None = None
    """Add four digitised head coils, driven together or in turn, or QuSpin's HALO."""
    coils_hz: Annotated[tuple[PositiveFloat, ...], BeforeValidator(_as_list)] = ()
    """One for each head coil. By default [19, 26, 37, 43] together, and 33 for all in turn."""
    coils_on: Span = Span()
    """When the coils run: {start_s=0, stop_s=60}. By default all the time."""
    coupling_drift: float = Field(default=0.0, ge=0, le=0.5)
    """The fraction by which each reference's gain wanders, over minutes."""
    heartbeat_bpm: float | None = Field(default=None, ge=0, le=240)
    """Add a heartbeat: 70 for an adult, which is the default if worn; 140 for an infant; 0 none."""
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

    @field_validator("heartbeat_bpm")
    @classmethod
    def _living_heart(cls, bpm: float | None) -> float | None:
        if bpm and bpm < _MIN_BPM:
            raise ValueError(f"It should be at least {_MIN_BPM}, or 0 for no heartbeat")
        return bpm

    @model_validator(mode="after")
    def _ecg_has_a_heart(self) -> Self:
        if self.ecg and not self.effective("heartbeat_bpm"):
            raise ValueError("ecg needs a heartbeat: set heartbeat_bpm too")
        return self

    @model_validator(mode="after")
    def _coils_can_be_told_apart(self) -> Self:
        count = len(self.coils_hz)
        if count and self.coils not in ("together", "in_turn"):
            raise ValueError("coils_hz is for head coils: set coils to together or in_turn")
        if count == 2 or count > 12 or (count == 1 and self.coils == "together"):
            raise ValueError("coils_hz takes 3 to 12 frequencies, or one for coils in turn")
        return self

    @model_validator(mode="after")
    def _fixed_array_has_a_moving_head(self) -> Self:
        if self.fixed_array and (not self.movement or self.worn or self.coils):
            raise ValueError("fixed_array needs movement, and goes with neither worn nor coils")
        return self

    def effective(self, key: str) -> float:
        """The value of a setting whose default depends on `worn`. 0 means that it is off."""
        if (given := getattr(self, key)) is not None:
            return given
        if self.worn:
            return _WORN_HELMET.get(key) or _WORN_SUBJECT[key] * (self.scene != "empty")
        return _TRACKED_TURN_DEG if key == "turn_deg" and self.movement else 0.0

    @property
    def off_stand(self) -> bool:
        """Whether the helmet is somewhere else than in the empty room."""
        return self.worn and self.scene != "empty" and not self.on_stand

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
        sensors = {"askew", "misplaced_mm", "misplaced_deg", *_WORN_HELMET}
        same = self.model_dump(include={"rig", "room", "paced", "mains_hz", "worn", *sensors})
        seed = self.time_course_seed if self.scene == "empty" else self.seed
        return SimulatorSettings(**same, scene="empty", seed=seed)
