"""Homogeneous and harmonic field correction (Seymour et al. 2022)."""

import numpy as np
from pydantic import Field

from ...core.block import Bad
from ...core.settings import Settings
from ..framework.projector import Factors, Projector, span, unplaced_notes
from ..framework.protocols import good_fields
from ..framework.stage import StageContext, StageStatus
from ..geometry.harmonics import NEEDS_POSITIONS, external_basis, moments

# Above this share of the array's dimensions, most of a brain signal's pattern goes as well.
_SAFE_SHARE = 0.2
# As MNE does, ignore what the array sees a hundred times more weakly than the rest.
_TOLERANCE = 1e-2


class HfcSettings(Settings):
    """Projects out the smooth fields of distant sources. It needs positions, and no calibration."""

    order: int = Field(default=1, ge=1, le=8)
    """1 removes a homogeneous field, 2 its gradients too. Order L costs L² + 2L dimensions."""


class Hfc(Projector[HfcSettings]):
    name = "hfc"
    settings_type = HfcSettings

    def __init__(self, settings: HfcSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._placed = self.layout.primary_fields(placed=True)
        self._count = int(self._placed.sum())
        if not self._unmet_requirement():
            self._basis = external_basis(self.layout, settings.order)

    def _unmet_requirement(self) -> str | None:
        if not self._count:
            return NEEDS_POSITIONS
        if moments(self.settings.order) < self._count:
            return None
        fitting = [order for order in range(1, 9) if moments(order) < self._count]
        remedy = f"Set hfc.order to {fitting[-1]} or less." if fitting else "Use fsssc instead."
        return f"{self._cost()}, which leaves nothing. {remedy}"

    def status(self) -> StageStatus:
        if requirement := self._unmet_requirement():
            return StageStatus(requirement)
        notes = unplaced_notes(self.layout)
        if moments(self.settings.order) > _SAFE_SHARE * self._count:
            remedy = "Lower hfc.order, or use" if self.settings.order > 1 else "Use"
            notes.append(
                f"Warning: {self._cost()}, and much of the brain's signal with them. "
                f"{remedy} fsssc."
            )
        return StageStatus(notes=notes)

    def _cost(self) -> str:
        order = self.settings.order
        return f"Order {order} takes {moments(order)} dimensions of {self._count} placed primaries"

    def solve(self, bad: Bad) -> Factors:
        rows = self._placed & good_fields(self.layout, bad)
        # With many channels bad, the order falls until some of the signal is left.
        orders = range(self.settings.order + 1)
        count = max(moments(order) for order in orders if moments(order) < max(rows.sum(), 1))
        basis = self._basis[rows[self._placed], :count]
        norms = np.linalg.norm(basis, axis=0)
        return Factors.removing(rows, span(basis[:, norms > 0] / norms[norms > 0], _TOLERANCE))
