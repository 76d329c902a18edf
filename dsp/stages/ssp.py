"""Signal-space projection, learnt from the empty room (Zhao et al. 2024, Eq. 3 and 4)."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ...core.block import Bad
from ...core.changes import Arrays
from ...core.layout import Layout
from ...core.settings import Settings
from ..framework.projector import Factors, Projector
from ..framework.protocols import (
    NEEDS_EMPTY_ROOM,
    EmptyRoom,
    StageCalibration,
    UnmetRequirement,
    good_fields,
)
from ..framework.stage import StageStatus
from ..numerics.regression import band_pass

# Above this many channels the covariance is learnt only for a chain that asks for it.
_CHEAP_CHANNELS = 256
_SHORTEST_S = 0.25


class SspSettings(Settings):
    """Projects out the strongest patterns of the empty room."""

    rank: PositiveInt = 3
    """Patterns removed. `opmd tune` chooses this from an evoked recording."""
    band_hz: tuple[PositiveFloat, PositiveFloat] | None = Field(default=None, examples=[[30, 100]])
    """Learn the patterns in this band only; give it when calibrating too. By default, in all."""


def rank_too_high(name: str, rank: int, layout: Layout) -> str | None:
    if rank < (count := len(layout.rows("primary"))):
        return None
    remedy = f"Set {name}.rank to {count - 1} or less." if count > 1 else "Leave the stage out."
    return f"Rank {rank} leaves nothing of {count} primaries. {remedy}"


def learn_only_if_wanted(name: str, empty_room: EmptyRoom, channels: int) -> None:
    if len(empty_room.raw) > channels and name not in empty_room.wanted:
        raise UnmetRequirement(
            f"Above {channels} channels, {name} is calibrated only on request. "
            f"Run `opmd calibrate` again with {name} in --stages."
        )


class Ssp(Projector[SspSettings]):
    name = "ssp"
    settings_type = SspSettings
    calibration: StageCalibration | None = None

    @classmethod
    def fit(cls, settings: SspSettings, empty_room: EmptyRoom) -> Arrays:
        learn_only_if_wanted(cls.name, empty_room, _CHEAP_CHANNELS)
        samples = empty_room.raw.shape[1]
        if samples < _SHORTEST_S * empty_room.rate:
            raise UnmetRequirement(
                f"The empty room is too short: ssp needs {_SHORTEST_S} s. Record 60 s."
            )
        # As in MNE the mean stays in, so that with no high-pass the offsets are a pattern too.
        arrays = {
            "raw": empty_room.raw @ empty_room.raw.T / samples,
            "filtered": empty_room.filtered @ empty_room.filtered.T / samples,
        }
        if settings.band_hz:
            if not settings.band_hz[0] < settings.band_hz[1] < empty_room.rate / 2:
                raise UnmetRequirement(
                    f"ssp.band_hz must rise, and end below {empty_room.rate / 2:g} Hz."
                )
            within = band_pass(empty_room.raw, empty_room.rate, settings.band_hz, order=4)
            arrays |= {"band": within @ within.T / samples, "band_hz": np.array(settings.band_hz)}
        return arrays

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        self.calibration = calibration
        self.revision += 1

    def status(self) -> StageStatus:
        return StageStatus(self._unmet_requirement())

    def _unmet_requirement(self) -> str | None:
        if too_high := rank_too_high(self.name, self.settings.rank, self.layout):
            return too_high
        if self.calibration is None:
            return NEEDS_EMPTY_ROOM
        if self.settings.band_hz not in (None, tuple(self.calibration.arrays.get("band_hz", ()))):
            return "The calibration is for another band. Calibrate with the same ssp.band_hz."
        return None

    def solve(self, bad: Bad) -> Factors | None:
        from scipy import linalg

        assert self.calibration is not None
        rows = self.layout.primary_fields() & good_fields(self.layout, bad, self.calibration)
        count = int(rows.sum())
        if (rank := min(self.settings.rank, count - 1)) < 1:
            return None
        whole = "filtered" if self.context.upstream.is_filtered else "raw"
        stored = self.calibration.arrays["band" if self.settings.band_hz else whole]
        covariance = stored[np.ix_(self.calibration.order, self.calibration.order)]
        covariance = self.context.upstream.project(
            self.context.upstream.project(covariance, bad).T, bad
        )
        covariance = covariance[np.ix_(rows, rows)]
        strongest = (count - rank, count - 1)
        values, vectors = linalg.eigh(covariance / covariance.max(), subset_by_index=strongest)
        return Factors.removing(rows, vectors[:, values > 1e-14 * values[-1]])
