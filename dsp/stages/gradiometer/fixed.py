"""The gradiometer with fixed weights. `Gradiometer` defines the symbols."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.block import Array, Bad, Block
from ....core.changes import Arrays
from ....core.errors import listing
from ...framework.per_mask import PerMask
from ...framework.protocols import NEEDS_EMPTY_ROOM, EmptyRoom, StageCalibration, UnmetRequirement
from ...framework.stage import CalibratedStage, StageContext, StageStatus
from ...numerics.regression import regress, shifted
from .settings import NO_REFERENCES, GradiometerSettings

_MIN_S = 0.5
# So many shifts are fitted unasked, so that one calibration suits the usual settings.
_STORED_SHIFTS = 10
# The least that the empty room must have. Chosen by judgement, as `_MIN_S` was.
_SAMPLES_PER_WEIGHT = 5


@dataclass(frozen=True, eq=False)
class GradiometerFit:
    """The weights K and the intercepts α, for one set of good channels."""

    references: Array
    """The good references, as indices among the field channels."""
    weights: Array
    """(field channels, references × shifts); zero in the rows of all but the good primaries."""
    intercept: Array

    @cached_property
    def matrix(self) -> Array:
        """Of a fit without shifts."""
        matrix = np.eye(len(self.weights))
        matrix[:, self.references] -= self.weights
        return matrix


def _shifted_covariances(data: Array, references: Array, shifts: int) -> Arrays:
    """Covariances with the references at each shift, over the samples where all shifts exist."""
    centred = data[references] - data[references].mean(axis=1, keepdims=True)
    taps, count = 2 * shifts + 1, data.shape[1] - 2 * shifts
    size = len(references) * taps
    cross, gram, total = np.zeros((len(data), size)), np.zeros((size, size)), np.zeros(size)
    for at in range(0, count, 4096):
        design = shifted(centred[:, at : at + 4096 + 2 * shifts], taps)
        cross += data[:, at + shifts : at + shifts + design.shape[1]] @ design.T
        gram += design @ design.T
        total += design.sum(axis=1)
    cross -= np.outer(data[:, shifts : shifts + count].mean(axis=1), total)
    gram -= np.outer(total, total) / count
    return {"shifted_cross": cross.reshape(len(data), -1, taps), "shifted_gram": gram}


class FixedGradiometer(CalibratedStage[GradiometerSettings]):
    """The gradiometer B = Bp - α - K·Re, with K and α from the empty room."""

    name = "gradiometer"
    settings_type = GradiometerSettings

    def __init__(self, settings: GradiometerSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._is_reference = ~self.layout.primary_fields()
        self._weights = PerMask(self, self._solve)
        self._requirement = self._unmet_requirement()

    @classmethod
    def fit(cls, settings: GradiometerSettings, empty_room: EmptyRoom) -> Arrays | None:
        references = np.flatnonzero(~empty_room.layout.primary_fields())
        samples = empty_room.raw.shape[1]
        if not len(references):
            raise UnmetRequirement(NO_REFERENCES)
        if not empty_room.usable[references].any():
            raise UnmetRequirement(
                "No reference was usable in the empty room. Check them and record again."
            )
        if samples + 1 < _MIN_S * empty_room.rate:
            raise UnmetRequirement(
                f"The empty room is too short: {samples / empty_room.rate:.2f} s, and the "
                f"gradiometer needs {_MIN_S} s. Record 60 s."
            )
        possible = max(0, (samples // (_SAMPLES_PER_WEIGHT * len(references)) - 1) // 2)
        if settings.shifts > possible and not settings.windowed:
            raise UnmetRequirement(
                f"The empty room is too short for {settings.shifts} shifts. Record 60 s, or set "
                f"gradiometer.shifts to {possible} or less."
            )
        arrays = {"references": references, "mean": empty_room.raw.mean(axis=1)}
        for name, data in (("raw", empty_room.raw), ("filtered", empty_room.filtered)):
            centred = data[references] - data[references].mean(axis=1, keepdims=True)
            arrays[name] = data @ centred.T / samples
        shifts = min(max(settings.shifts, _STORED_SHIFTS), possible)
        return {**arrays, **_shifted_covariances(empty_room.filtered, references, shifts)}

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        super().set_calibration(calibration)
        self._requirement = self._unmet_requirement()

    def status(self) -> StageStatus:
        return StageStatus(self._requirement)

    def _unmet_requirement(self) -> str | None:
        if not self._is_reference.any():
            return NO_REFERENCES
        if self.calibration is None:
            return NEEDS_EMPTY_ROOM
        known = np.isin(self.calibration.order, self.calibration.arrays["references"])
        if len(rows := self.layout.field_rows[self._is_reference & ~known]):
            return (
                f"The calibration did not take {listing(self.layout.names[row] for row in rows)} "
                "for references. Calibrate again with the same --references."
            )
        if self.settings.shifts and self.settings.shifts > (stored := self._stored_shifts()):
            return (
                f"The calibration holds only {stored} shifts. "
                "Calibrate again with the same gradiometer.shifts."
            )
        return None

    def _stored_shifts(self) -> int:
        assert self.calibration is not None
        return self.calibration.arrays["shifted_cross"].shape[2] // 2

    def _solve(self, bad: Bad, before: int = 0, after: int = 0) -> GradiometerFit:
        """Fit on the good references, at the shifts from `before` samples earlier to `after`."""
        assert self.calibration is not None
        arrays, order = self.calibration.arrays, self.calibration.order
        upstream, good = self.context.upstream, self.good_fields(bad)
        references = np.flatnonzero(self._is_reference & good)
        columns = np.searchsorted(arrays["references"], order[references])
        if before or after:
            stored = self._stored_shifts()
            taps = stored + np.arange(-before, after + 1)
            columns = (columns[:, None] * (2 * stored + 1) + taps).ravel()
            cross = arrays["shifted_cross"][order].reshape(len(order), -1)[:, columns]
            gram = arrays["shifted_gram"][np.ix_(columns, columns)]
        else:
            cross = arrays["filtered" if upstream.is_filtered else "raw"][order][:, columns]
            gram = cross[references]
        weights = upstream.project(regress(cross, gram, self.settings.regularization), bad)
        # A stage upstream may have mixed the references too.
        mixing = upstream.project(np.eye(len(order))[:, references], bad)[references]
        if not (before or after) and not np.array_equal(mixing, np.eye(len(references))):
            weights = weights @ np.linalg.pinv(weights[references])
        # The offsets as they reach this stage: behind a high-pass there are none.
        mean = np.real(upstream.steady_response(0.0, arrays["mean"][order, None], bad))
        intercept = mean - weights @ np.repeat(mean[references], before + after + 1, axis=0)
        cleaned = (good & ~self._is_reference)[:, None]
        return GradiometerFit(references, weights * cleaned, intercept * cleaned)

    def process(self, block: Block) -> list[Block]:
        if not self._requirement:
            fit = self._weights(block.bad)
            references = block.data[self.layout.field_rows[fit.references]]
            block.data[self.layout.field_index] -= fit.weights @ references + fit.intercept
        return [block]

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        result = patterns.astype(np.result_type(patterns, float))
        if not self._requirement:
            fit = self._weights(bad)
            references = patterns[self.layout.field_rows[fit.references]]
            result[self.layout.field_index] -= fit.weights @ references
        return result

    def projection(self, bad: Bad = ()) -> Array | None:
        return None if self._requirement else self._weights(bad).matrix

    def rank_lost(self, bad: Bad = ()) -> int:
        return 0
