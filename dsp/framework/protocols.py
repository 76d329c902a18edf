"""The optional abilities of a stage, as protocols, and the values that they exchange."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...core.block import Array, Bad, Block
from ...core.changes import Arrays, Model
from ...core.errors import OpmdError
from ...core.layout import Layout

NEEDS_EMPTY_ROOM = "It needs an empty room: run `opmd calibrate`, and pass --calibration."


class UnmetRequirement(OpmdError):
    """The reason why a method cannot be fitted to an empty room."""


@dataclass(frozen=True)
class EmptyRoom:
    """The field channels of an empty-room recording, as (field channels, samples) in tesla."""

    layout: Layout
    rate: float
    raw: Array
    filtered: Array
    """After the `filter` stage as it is set, whether or not this chain has it."""
    usable: Array
    """(field channels,) of bool. The other rows hold zeros."""
    wanted: tuple[str, ...] = ()
    """The stages of the chain. A method that is costly to fit may decline unless named here."""


@dataclass(frozen=True, eq=False)
class StageCalibration:
    """One method's part of a calibration, matched to the data by channel name."""

    arrays: Arrays
    order: Array
    """For each field channel of the data, its index along the arrays' channel axes."""
    usable: Array
    """(field channels,) of bool: false where the calibration knows nothing of a channel."""
    stamp: int = 0
    """Tells one calibration from another."""


def good_fields(layout: Layout, bad: Bad, calibration: StageCalibration | None = None) -> Array:
    """(field channels,) of bool: not masked, and known to the calibration if there is one."""
    good = ~np.isin(layout.field_rows, bad)
    return good if calibration is None else good & calibration.usable


@runtime_checkable
class Calibrated(Protocol):
    """A stage that is fitted to an empty-room recording."""

    @classmethod
    def fit(cls, settings: Any, empty_room: EmptyRoom) -> Arrays | None:
        """The arrays to store, or None if it can do without. May raise `UnmetRequirement`."""
        ...

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        """Take what `fit` gave into use, also in the middle of a run."""
        ...


class Learner(Protocol):
    """An estimator of models from the running data, which works off the hot path."""

    def process(self, block: Block) -> list[Model]:
        """Take masked raw data, which must stay unaltered. A skipped index is a gap.

        A model learnt from the data up to sample n is due at n plus a fixed delay.
        """
        ...


@runtime_checkable
class Adaptive(Protocol):
    """A stage that follows the running data, through the models of its learner."""

    def learner(self) -> Learner | None:
        """A new learner, unless the settings or the array rule one out."""
        ...

    def set_model(self, model: Model) -> None:
        """Take a model from this stage's learner into use."""
        ...

    def components(self) -> list[dict[str, Any]]:
        """What is being removed now, as the entries of the status's `removing`."""
        ...


@runtime_checkable
class SelfFitting(Protocol):
    """A stage that fits itself to the running data within `process`, and remembers the fit."""

    def exclude(self, first: int, stop: int, rows: Bad) -> None:
        """Learn nothing from these samples of these rows. They have yet to reach the stage."""
        ...


@runtime_checkable
class SpatialOperator(Protocol):
    """A stage that mixes channels by a matrix, or removes dimensions at every frequency."""

    def projection(self, bad: Bad = ()) -> Array | None:
        """The (field channels, field channels) matrix, if one holds at all frequencies."""
        ...

    def rank_lost(self, bad: Bad = ()) -> int:
        """How many dimensions of the good primaries the stage removes at every frequency."""
        ...


@runtime_checkable
class Absorbing(Protocol):
    """A stage that can do the work of the one before it, which the chain then bypasses."""

    def absorbs_previous(self) -> bool:
        """Whether it does so now. The answer may change only with the calibration."""
        ...


@runtime_checkable
class RawObserver(Protocol):
    """A stage that also needs the chain's input, such as for the offsets that a high-pass takes."""

    def observe(self, raw: Block) -> None:
        """Look at a masked block, and leave it unaltered, before the first stage gets it."""
        ...


@runtime_checkable
class PartlyFitted(Protocol):
    """A stage that cleans only the channels that its calibration or its model knows."""

    def fitted_channels(self) -> Array | None:
        """(field channels,) of bool. None while the stage rests on no such fit."""
        ...
