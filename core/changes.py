"""Calibrations, models and masks: the changes that reach a chain at an exact sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .block import Array

Arrays = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Calibration:
    """An empty-room calibration: the arrays that each stage fitted to one recording."""

    channels: tuple[str, ...]
    """The field channels, in the order of the arrays' channel axes."""
    rate: float
    seconds: float
    """The length of the empty room that was fitted."""
    created_ns: int
    """Unix nanoseconds."""
    stages: Mapping[str, Arrays]
    """By stage name."""
    unusable: tuple[str, ...] = ()
    """Channels that were bad in the empty room. Nothing is known of them."""
    skipped: Mapping[str, str] = field(default_factory=dict)
    """By stage name, why a stage could not be fitted."""


@dataclass(frozen=True, eq=False)
class Recalibration:
    """A calibration that takes effect at `sample`."""

    sample: int
    calibration: Calibration


@dataclass(frozen=True, eq=False)
class Model:
    """A stage's model, as its learner estimated it from the running data, from `sample` on."""

    sample: int
    stage: str
    due: int
    """The sample for which it was scheduled. `sample` is later only if the learner was late."""
    arrays: Arrays
    prepared: Any = None
    """Work done ahead for the hot path. It follows from `arrays`, and is never stored."""


@dataclass(frozen=True)
class Mask:
    """A channel mask: the bad channels from `sample` on, as sorted rows of the layout."""

    sample: int
    bad: tuple[int, ...] = ()
    invalid: tuple[int, ...] = ()
    """Those of `bad` whose values must not enter any state. The rest keep their filters warm."""
    marked: tuple[int, ...] = ()
    """Rows that a file marks as bad for a while. They are cleaned, but nothing learns from them."""
    is_join: bool = False
    """True if two recordings meet at `sample`, so that every stage starts afresh there."""


Change = Mask | Model | Recalibration
