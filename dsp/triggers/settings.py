"""The section `[triggers]` of the configuration."""

from typing import Literal

from pydantic import Field

from ...core.events import DEFAULT_THRESHOLD_V
from ...core.settings import Settings


class TriggerSettings(Settings):
    """How trigger lines become events. In a file, what is not set here follows from the values."""

    threshold_v: float = DEFAULT_THRESHOLD_V
    """The level at which an analog line switches."""
    polarity: Literal["rising", "falling"] = "rising"
    """The edge that makes an event."""
    debounce_s: float = Field(default=0.005, ge=0, le=10)
    """An edge counts only if its line was at rest for this long before it."""
    min_width_s: float = Field(default=0.0, ge=0, le=10)
    """Shorter pulses are ignored."""
    groups: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """Lines that form one code, the lowest bit first: {stimulus = ["T1", "T2", "T3"]}."""
    skew_s: float = Field(default=0.002, ge=0, le=1)
    """Bits of a group or of a coded line that switch within this time belong to the same code."""
    coded: tuple[str, ...] = ()
    """Lines whose value is itself the code. Live, so are those whose unit is not V."""
    analog: tuple[str, ...] = ()
    """Lines to read against `threshold_v`, with the code 1, whatever their unit and values."""
