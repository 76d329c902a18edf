"""Signal-space separation, and its temporal extension (Clarke et al. 2022)."""

from typing import Any

import numpy as np
from pydantic import Field

from ...core.block import Array, Bad
from ...core.settings import Settings
from ..framework.per_mask import PerMask
from ..framework.projector import Factors, Projector, span, unplaced_notes
from ..framework.protocols import good_fields
from ..framework.stage import Stage, StageContext, StageStatus, Stream
from ..framework.windowed import Windowed
from ..geometry.harmonics import NEEDS_POSITIONS, moments, multipole_basis
from ..geometry.head import find_sphere

# MNE refuses a basis from this condition number up.
_WORST_CONDITION = 1000


class SssSettings(Settings):
    """Keeps only the fields that can come from inside the array. It needs many channels."""

    internal_order: int = Field(default=8, ge=1, le=15)
    """Order of the sources inside; 6 suits infants."""
    external_order: int = Field(default=3, ge=1, le=8)
    """Order of the sources outside."""
    regularize: bool = True
    """Drop the inner harmonics that would add more noise than signal, as MNE does."""
    window_s: float = Field(default=0.0, ge=0, le=120)
    """Window of temporal SSS, such as 10; it then acts on `clean` only. 0 is spatial SSS."""
    correlation: float = Field(default=0.98, gt=0, le=1)
    """Temporal SSS removes waveforms that correlate this well between inside and residual."""


class Sss(Projector[SssSettings]):
    name = "sss"
    settings_type = SssSettings

    def __init__(self, settings: SssSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self.placed = self.layout.primary_fields(placed=True)
        self._sphere = find_sphere(self.layout, context.head)
        if self._sphere and not self._unmet_requirement():
            orders = settings.internal_order, settings.external_order
            self.basis, self.inside = multipole_basis(
                self.layout, self._sphere.origin, orders, settings.regularize
            )

    @classmethod
    def create(cls, settings: SssSettings, context: StageContext) -> Stage[Any]:
        return (TemporalSss if settings.window_s else cls)(settings, context)

    @classmethod
    def supports(cls, settings: SssSettings, stream: Stream) -> bool:
        return stream == "clean" or not settings.window_s

    def _unmet_requirement(self) -> str | None:
        inner, outer = self.settings.internal_order, self.settings.external_order
        if not (count := int(self.placed.sum())):
            return NEEDS_POSITIONS
        if (needed := moments(inner) + moments(outer)) > count:
            fitting = [
                f"{max(inners)} and {external}"
                for external in range(outer, 0, -1)
                if (inners := [n for n in range(1, 16) if moments(n) + moments(external) <= count])
            ]
            remedy = f"These would fit: {'; '.join(fitting)}." if fitting else "No orders fit."
            return (
                f"sss.internal_order {inner} and sss.external_order {outer} need {needed} placed "
                f"primaries, and there are {count}. {remedy} On a small array, use fsssc."
            )
        if self._sphere is None:
            return "No sphere fits inside the sensors: set head.origin_m."
        return None

    def status(self) -> StageStatus:
        if requirement := self._unmet_requirement():
            return StageStatus(requirement)
        notes = unplaced_notes(self.layout)
        if (condition := np.linalg.cond(self.basis)) >= _WORST_CONDITION:
            notes.append(
                f"Warning: this array can hardly tell inside from outside (condition number "
                f"{condition:.0f}), so SSS amplifies noise. Lower the orders, or use fsssc."
            )
        return StageStatus(notes=notes)

    def solve(self, bad: Bad) -> Factors:
        rows = self.placed & good_fields(self.layout, bad)
        basis = self.basis[rows[self.placed]]
        if len(basis) < basis.shape[1]:
            # Too many channels are bad to separate the two. The outside can still be projected out.
            return Factors.removing(rows, span(basis[:, self.inside :])[:, : len(basis) // 2])
        unmixing = np.linalg.pinv(basis)[: self.inside]
        lost = len(basis) - self.inside
        return Factors.on(rows, -basis[:, : self.inside], unmixing, lost, replace=True)


def _waveforms(data: Array) -> Array:
    """Orthonormal rows that span the rows of `data`."""
    values, vectors = np.linalg.eigh(data @ data.T)
    kept = values > 1e-13 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ data


class TemporalSss(Windowed[SssSettings]):
    """Also removes the waveforms that show both inside and in what the basis cannot explain."""

    name = Sss.name
    settings_type = SssSettings
    invalidates_references = True

    def __init__(self, settings: SssSettings, context: StageContext) -> None:
        super().__init__(settings, context, settings.window_s)
        self._spatial = Sss(settings, context)
        self._residual = PerMask(self, self._unexplained)
        self._requirement = self._unmet_requirement()

    def status(self) -> StageStatus:
        return StageStatus(self._requirement, self._spatial.status().notes)

    def _unmet_requirement(self) -> str | None:
        # In a short window any two sets of waveforms overlap, and the brain's would go too.
        if self.size < (least := 4 * int(self._spatial.placed.sum())):
            return f"Set sss.window_s to at least {least / self.context.rate:.2g}; 10 is usual."
        return self._spatial.status().unmet_requirement

    def _unexplained(self, bad: Bad) -> Array:
        """(dimensions, field channels): the directions that no harmonic reaches."""
        placed = self._spatial.placed
        rows = placed & good_fields(self.layout, bad)
        basis = self._spatial.basis[rows[placed]]
        return np.linalg.svd(basis)[0][:, basis.shape[1] :].T @ np.eye(len(rows))[rows]

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        if self._requirement or not (factors := self._spatial.factors(bad)):
            return None
        x = frame[self.layout.field_index]
        inside, residual = factors.right @ x, _waveforms(self._residual(bad) @ x)
        _, correlations, mixing = np.linalg.svd(_waveforms(inside) @ residual.T, False)
        shared = mixing[correlations >= self.settings.correlation] @ residual
        removed = factors.removed(x) - factors.left @ (inside @ shared.T) @ shared
        return removed * self.transform.taper

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        return self._spatial.response(frequency_hz, patterns, bad)

    def projection(self, bad: Bad = ()) -> Array | None:
        return self._spatial.projection(bad)

    def rank_lost(self, bad: Bad = ()) -> int:
        return self._spatial.rank_lost(bad)
