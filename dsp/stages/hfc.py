"""Homogeneous field correction (HFC), and its extension to higher harmonics."""

import numpy as np
from pydantic import Field

from ...core.block import Bad
from ...core.settings import Settings
from ..framework.projector import Factors, Projector, span, unplaced_notes
from ..framework.protocols import good_fields
from ..framework.stage import StageContext, StageStatus
from ..geometry.harmonics import NEEDS_POSITIONS, external_basis, moments

# Above this share of the array's dimensions, most of a brain signal's pattern goes as well. Chosen
# by judgement; it only decides when to warn.
_SAFE_SHARE = 0.2
# As MNE does, ignore what the array sees a hundred times more weakly than the rest.
_TOLERANCE = 1e-2


class HfcSettings(Settings):
    """Projects out the smooth fields of distant sources. It needs positions, and no calibration."""

    order: int = Field(default=1, ge=1, le=8)
    """1 removes a homogeneous field, 2 its gradients too. Order L costs L² + 2L dimensions."""


class Hfc(Projector[HfcSettings]):
    """Homogeneous field correction (HFC): projection away from the fields of distant sources.

    y = (I - NN⁺)·x on the good primaries with a position. The columns of N are the fields of the
    external spherical harmonics up to `order`; at order 1 its rows are the sensors' axes.

    References
    ----------
    Tierney et al. (2021). Modelling optically pumped magnetometer interference in MEG as a
    spatially homogeneous magnetic field. NeuroImage 244, 118484.
    doi:10.1016/j.neuroimage.2021.118484

    Tierney et al. (2022). Spherical harmonic based noise rejection and neuronal sampling with
    multi-axis OPMs. NeuroImage, 119338. doi:10.1016/j.neuroimage.2022.119338
    """

    name = "hfc"
    settings_type = HfcSettings

    def __init__(self, settings: HfcSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._placed = self.layout.primary_fields(placed=True)
        self._count = int(self._placed.sum())
        if moments(settings.order) < self._count:
            self._basis = external_basis(self.layout, settings.order)

    def status(self) -> StageStatus:
        order, count = self.settings.order, self._count
        if not count:
            return StageStatus(NEEDS_POSITIONS)
        cost = f"Order {order} takes {moments(order)} dimensions of {count} placed primaries"
        if moments(order) >= count:
            fitting = [lower for lower in range(1, order) if moments(lower) < count]
            remedy = f"Set hfc.order to {fitting[-1]} or less." if fitting else "Use fsssc instead."
            return StageStatus(f"{cost}, which leaves nothing. {remedy}")
        notes = unplaced_notes(self.layout)
        if moments(order) > _SAFE_SHARE * count:
            remedy = "Lower hfc.order, or use fsssc." if order > 1 else "Use fsssc."
            notes.append(f"Warning: {cost}, and much of the brain's signal with them. {remedy}")
        return StageStatus(notes=notes)

    def solve(self, bad: Bad) -> Factors:
        rows = self._placed & good_fields(self.layout, bad)
        # With many channels bad, the order falls until some of the signal is left.
        orders = range(self.settings.order + 1)
        count = max(moments(order) for order in orders if moments(order) < max(rows.sum(), 1))
        basis = self._basis[rows[self._placed], :count]
        norms = np.linalg.norm(basis, axis=0)
        return Factors.removing(rows, span(basis[:, norms > 0] / norms[norms > 0], _TOLERANCE))
