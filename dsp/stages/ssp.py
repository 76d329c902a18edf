"""Signal-space projection (SSP), fitted to the empty room."""

import numpy as np
import scipy
from pydantic import Field, PositiveFloat, PositiveInt

from ...core.block import Bad
from ...core.changes import Arrays
from ...core.layout import Layout
from ...core.settings import Settings
from ..framework.projector import Factors, Projector
from ..framework.protocols import NEEDS_EMPTY_ROOM, EmptyRoom, UnmetRequirement
from ..framework.stage import CalibratedStage, StageStatus
from ..numerics.regression import band_pass

# Above this many channels the covariance is fitted only for a chain that asks for it.
_CHEAP_CHANNELS = 256
_MIN_S = 0.25


class SspSettings(Settings):
    """Projects out the strongest patterns of the empty room."""

    rank: PositiveInt = 3
    """Patterns removed. `opmd tune` chooses this from an evoked recording."""
    band_hz: tuple[PositiveFloat, PositiveFloat] | None = Field(default=None, examples=[[30, 100]])
    """Learn the patterns in this band only; give it when calibrating too. By default, in all."""


def rank_too_high(name: str, rank: int, layout: Layout) -> str | None:
    """The unmet requirement of a projection that would leave nothing."""
    if rank < (count := len(layout.rows("primary"))):
        return None
    remedy = f"Set {name}.rank to {count - 1} or less." if count > 1 else "Leave the stage out."
    return f"Rank {rank} leaves nothing of {count} primaries. {remedy}"


def decline_if_costly(name: str, empty_room: EmptyRoom, channels: int) -> None:
    """Above this many channels, refuse to fit a stage that the chain does not have."""
    if len(empty_room.raw) > channels and name not in empty_room.wanted:
        raise UnmetRequirement(
            f"Above {channels} channels, {name} is calibrated only on request. "
            f"Run `opmd calibrate` again with {name} in --stages."
        )


class Ssp(Projector[SspSettings], CalibratedStage[SspSettings]):
    """Signal-space projection (SSP): projection away from the empty room's strongest patterns.

    y = (I - UUᵀ)·x on the good primaries (Zhao's Eq. 3 and 4). U holds the `rank` leading
    eigenvectors of the empty room's covariance, as the stages upstream leave it.

    References
    ----------
    Uusitalo and Ilmoniemi (1997). Signal-space projection method for separating MEG or EEG into
    components. Med. Biol. Eng. Comput. 35, 135-140. doi:10.1007/BF02534144

    Zhao et al. (2024). Automatic estimation of the interference subspace dimension threshold in the
    subspace projection algorithms of magnetoencephalography based on evoked state data.
    Bioengineering 11, 428. doi:10.3390/bioengineering11050428
    """

    name = "ssp"
    settings_type = SspSettings

    @classmethod
    def fit(cls, settings: SspSettings, empty_room: EmptyRoom) -> Arrays:
        decline_if_costly(cls.name, empty_room, _CHEAP_CHANNELS)
        raw, filtered, rate = empty_room.raw, empty_room.filtered, empty_room.rate
        if (samples := raw.shape[1]) < _MIN_S * rate:
            raise UnmetRequirement(
                f"The empty room is too short: ssp needs {_MIN_S} s. Record 60 s."
            )
        # As in MNE the mean stays in, so that with no high-pass the offsets are a pattern too.
        arrays = {"raw": raw @ raw.T / samples, "filtered": filtered @ filtered.T / samples}
        if settings.band_hz:
            if not settings.band_hz[0] < settings.band_hz[1] < rate / 2:
                raise UnmetRequirement(f"ssp.band_hz must rise, and end below {rate / 2:g} Hz.")
            within = band_pass(raw, rate, settings.band_hz, order=4)
            arrays |= {"band": within @ within.T / samples, "band_hz": np.array(settings.band_hz)}
        return arrays

    def status(self) -> StageStatus:
        if too_high := rank_too_high(self.name, self.settings.rank, self.layout):
            return StageStatus(too_high)
        if self.calibration is None:
            return StageStatus(NEEDS_EMPTY_ROOM)
        if self.settings.band_hz not in (None, tuple(self.calibration.arrays.get("band_hz", ()))):
            return StageStatus(
                "The calibration is for another band. Calibrate with the same ssp.band_hz."
            )
        return StageStatus()

    def solve(self, bad: Bad) -> Factors | None:
        assert self.calibration is not None
        rows = self.layout.primary_fields() & self.good_fields(bad)
        count = int(rows.sum())
        if (rank := min(self.settings.rank, count - 1)) < 1:
            return None
        whole = "filtered" if self.context.upstream.is_filtered else "raw"
        stored = self.calibration.arrays["band" if self.settings.band_hz else whole]
        covariance = stored[np.ix_(self.calibration.order, self.calibration.order)]
        covariance = self.context.upstream.project_covariance(covariance, bad)[np.ix_(rows, rows)]
        leading = (count - rank, count - 1)
        values, vectors = scipy.linalg.eigh(covariance / covariance.max(), subset_by_index=leading)
        return Factors.removing(rows, vectors[:, values > 1e-14 * values[-1]])
