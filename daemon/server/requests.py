"""The fields of each control request, and their limits."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from ...core import wire
from ...core.errors import OpmdError, suggest
from ...core.frames import require_rigid
from ...core.layout import Layout
from ...core.settings import explain

LONGEST_CALIBRATION_S = 600.0
MAX_EVENTS = 1000
"""In one reply."""

_Index = Annotated[int, Field(ge=0, lt=2**63)]
_Name = Annotated[str, Field(min_length=1, max_length=256)]
_Metres = Annotated[float, Field(ge=-5, le=5)]
_Point = Annotated[list[_Metres], Field(min_length=3, max_length=3)]
_Row = Annotated[list[_Metres], Field(min_length=4, max_length=4)]
_Amount = Annotated[float, Field(ge=0)]


class Request(BaseModel):
    """The base of every request, and the request of an op that has no fields."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class Fetch(Request):
    """The request for samples from the history."""

    stream: Literal["raw", "fast", "clean"]
    first: Annotated[int, Field(gt=-(2**63), lt=2**63)]
    samples: Annotated[int, Field(ge=1)]


class Events(Request):
    """The request for past events."""

    since: _Index = 0
    first: _Index | None = None
    samples: _Index | None = None
    kind: _Name | None = None


class InForce(Request):
    """The request for the calibration or model that is in force at a sample."""

    sample: _Index | None = None
    stage: _Name | None = None


class Mark(Request):
    """The request to publish a marker."""

    text: Annotated[str, Field(min_length=1, max_length=wire.MAX_MARKER_CHARACTERS)]
    sample: _Index | None = None
    time: _Index | None = None

    @field_validator("time", mode="before")
    @classmethod
    def _whole_nanoseconds(cls, time: Any) -> Any:
        if isinstance(time, float):
            raise ValueError("It should be whole Unix nanoseconds, as from time.time_ns().")
        return time


class Calibrate(Request):
    """The request to calibrate on the next seconds."""

    seconds: Annotated[float, Field(gt=0, le=LONGEST_CALIBRATION_S)] = 60.0
    settings: dict[str, Any] | None = None


class CancelCalibration(Request):
    """The request to end a calibration without effect."""

    id: _Index | None = None


class SetBad(Request):
    """The request to mask or release a channel."""

    channel: _Name
    bad: bool = True


class HeadPlace(Request):
    """The request that says where the head is. With no transform, the daemon forgets that."""

    device_to_head: Annotated[list[_Row], Field(min_length=4, max_length=4)] | None = None
    fiducials: dict[Literal["nasion", "lpa", "rpa"], _Point] = {}
    head_coils: list[_Point] = []
    head_shape: list[_Point] = []

    _rigid = field_validator("device_to_head")(require_rigid)

    @classmethod
    def of(cls, head: Layout) -> Self:
        return cls.model_validate(head.head_map(), strict=False)

    def layout(self) -> Layout | None:
        """With no channels."""
        if self.device_to_head is None and (self.fiducials or self.head_coils or self.head_shape):
            raise OpmdError("The head's points need device_to_head. Send that too.")
        return Layout.from_map(self.model_dump()) if self.device_to_head else None


class Heartbeat(Request):
    """A recorder's report of its state: the op `recording`."""

    name: _Name
    seconds: _Amount | None = None
    free_bytes: _Index | None = None
    free_s: _Amount | None = None
    streams: Annotated[list[_Name], Field(max_length=len(wire.STREAMS))] | None = None
    problem: Annotated[str, Field(max_length=wire.MAX_MARKER_CHARACTERS)] | None = None
    done: bool = False


class StopRecording(Request):
    """The request that one recorder, or all, should stop."""

    name: _Name | None = None


R = TypeVar("R", bound=BaseModel)


def parse(model: type[R], op: str, fields: dict[Any, Any]) -> R:
    for key in fields:
        if key not in model.model_fields:
            offer = (
                suggest(str(key), model.model_fields) if model.model_fields else "It takes none."
            )
            raise OpmdError(f"The op {op} has no field {key!r:.40}. {offer}")
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise OpmdError(explain(error)) from error
