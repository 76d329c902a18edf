"""A request to the sensors, as the command line and the `sensors` op both give it."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import PositiveFloat, ValidationError

from ...core.errors import ConfigError
from ...core.settings import Settings, explain
from .protocol import SET_AXIS, SET_GAIN

_VALUES = {"gain": SET_GAIN, "axis": SET_AXIS}


class SensorRequest(Settings):
    """An action, and the sensors on which to perform it."""

    action: Literal["status", "start", "zero", "calibrate", "gain", "axis", "prepare"] = "status"
    value: str | None = None
    """The gain mode or the axis mode."""
    sensors: tuple[str, ...] = ()
    """Names; none means all."""
    timeout_s: PositiveFloat | None = None
    """Replaces the time-out of every step."""
    unverified: bool = False
    """Allows a byte that no document confirms."""


def parse_request(fields: Mapping[str, Any]) -> SensorRequest:
    try:
        request = SensorRequest.model_validate(fields)
    except ValidationError as error:
        raise ConfigError(f"Wrong request to the sensors: {explain(error)}") from None
    if known := _VALUES.get(request.action):
        value = (request.value or "").casefold()
        if request.action == "gain":
            value = value.removesuffix("x") + "x"
        if value not in known:
            raise ConfigError(
                f"There is no {request.action} {request.value!r}. Choose from: {', '.join(known)}."
            )
        return request.model_copy(update={"value": value})
    return request
