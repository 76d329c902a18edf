"""The options of the physio stage."""

from typing import Literal

from pydantic import Field

from ....core.settings import Settings


class PhysioSettings(Settings):
    """Finds heartbeats and blinks in the running data, and removes their patterns."""

    method: Literal["ssp", "ica"] = "ssp"
    """Take the patterns from the average beat and blink, or from independent components."""
    heart_rank: int = Field(default=2, ge=0, le=8)
    """The most patterns removed for the heart; 0 leaves it."""
    blink_rank: int = Field(default=1, ge=0, le=8)
    """The most patterns removed for blinks; 0 leaves them."""
    ecg: str | None = None
    """The channel that times the beats. By default an auxiliary ECG…, or else the fields do."""
    eog: str | None = None
    """The channel that times the blinks. By default an auxiliary EOG…, or else the fields do."""
    learn_s: float = Field(default=20.0, ge=8, le=300)
    """The first patterns come from this much data, and are refined after twice and thrice that."""
    gamma: float = Field(default=100.0, ge=0, le=1e6)
    """How strongly fields that the brain could make are spared. 0 is plain orthogonal SSP."""
