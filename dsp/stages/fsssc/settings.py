"""The settings of the `fsssc` stage."""

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator

from ....core.block import Array
from ....core.settings import Settings

USUAL_GAMMA = 30.0
Bands = tuple[tuple[NonNegativeFloat, NonNegativeFloat], ...]


class FssscSettings(Settings):
    """Removes, at each frequency, the field patterns that do not come from the brain."""

    window_s: float = Field(default=1.0, ge=0.1, le=8.0)
    """Length of the Hann window, which is the delay of the `clean` stream."""
    gamma: float = Field(default=USUAL_GAMMA, ge=0.0, le=1e6)
    """Protection of the lead field. More keeps more brain signal, and more noise."""
    equation_5: bool = False
    """Use the paper's plain orthogonal projection, which protects nothing."""
    remove_hz: Bands = ()
    """Bands, such as [[49, 51]], in which every strong component goes, brain or not."""
    keep_hz: Bands = ()
    """Bands that are left alone."""
    live: bool = True
    """Learn the interference and the brain from the running data."""
    memory_s: float = Field(default=40.0, ge=4.0, le=60.0)
    """Length of the sliding cross-spectrum."""
    guard: bool = True
    """Deal with transients, which end before they can be learnt: repair bursts, spare spikes."""
    lookahead_ms: float = Field(default=0.0, ge=0.0, le=100.0)
    """How far the `fast` stream may look ahead, and so how late it comes."""

    @field_validator("remove_hz", "keep_hz")
    @classmethod
    def _ordered(cls, bands: Bands) -> Bands:
        if any(low > high for low, high in bands):
            raise ValueError("write each band as [low, high]")
        return bands

    @property
    def protection(self) -> float:
        return 0.0 if self.equation_5 else self.gamma


def in_bands(bands: Bands, bins: Array, step_hz: float) -> Array:
    """True for each bin that overlaps one of the bands."""
    inside = np.zeros(len(bins), dtype=bool)
    for low, high in bands:
        inside |= ((bins + 0.5) * step_hz > low) & ((bins - 0.5) * step_hz <= high)
    return inside
