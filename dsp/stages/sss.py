"""Signal-space separation (SSS), and its temporal extension (tSSS)."""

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
from ..numerics.canonical import shared_waveforms, waveforms

# MNE refuses a basis from this condition number up.
_MAX_CONDITION = 1000
# The shortest window of tSSS. In a short one any two sets of waveforms overlap, and the brain's
# would go too. Chosen by judgement.
_SAMPLES_PER_CHANNEL = 4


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
    """Signal-space separation (SSS): the part of the field whose sources lie inside the array.

    y = S_in·c_in on the good primaries with a position, where [c_in; c_out] = [S_in, S_out]⁺·x.
    S_in and S_out are the multipole bases of inner and outer sources about the head's origin, and c
    holds their moments. With `window_s`, the stage is a `TemporalSss`.

    References
    ----------
    Taulu and Kajola (2005). Presentation of electromagnetic multichannel data: the signal space
    separation method. J. Appl. Phys. 97, 124905. doi:10.1063/1.1935742

    Clarke et al. (2022). Improving localization accuracy of neural sources by pre-processing:
    demonstration with infant MEG data. Front. Neurol. 13, 827529. doi:10.3389/fneur.2022.827529
    """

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
        if (condition := np.linalg.cond(self.basis)) >= _MAX_CONDITION:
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


class TemporalSss(Windowed[SssSettings]):
    """Temporal SSS (tSSS), which also removes interference from sources near the sensors.

    Y = Y_in·(I - LLᵀ) in each window, where Y_in is the (channels, samples) output of SSS. The
    orthonormal columns of L are the waveforms that Y_in shares, at a canonical correlation of at
    least `correlation`, with the residual that neither basis explains.

    References
    ----------
    Taulu and Simola (2006). Spatiotemporal signal space separation method for rejecting nearby
    interference in MEG measurements. Phys. Med. Biol. 51, 1759-1768. doi:10.1088/0031-9155/51/7/008
    """

    name = Sss.name
    settings_type = SssSettings
    invalidates_references = True

    def __init__(self, settings: SssSettings, context: StageContext) -> None:
        super().__init__(settings, context, settings.window_s)
        self._spatial = Sss(settings, context)
        self._residual = PerMask(self, self._unexplained)
        self._requirement = self._spatial.status().unmet_requirement
        if self.size < (min_size := _SAMPLES_PER_CHANNEL * int(self._spatial.placed.sum())):
            min_s = min_size / context.rate
            self._requirement = f"Set sss.window_s to at least {min_s:.2g}; 10 is usual."

    def status(self) -> StageStatus:
        return StageStatus(self._requirement, self._spatial.status().notes)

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
        inside, residual = factors.right @ x, waveforms(self._residual(bad) @ x)
        shared = shared_waveforms(waveforms(inside), residual, self.settings.correlation)
        removed = factors.removed(x) - factors.left @ (inside @ shared.T) @ shared
        return removed * self.transform.taper

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        return self._spatial.response(frequency_hz, patterns, bad)

    def projection(self, bad: Bad = ()) -> Array | None:
        return self._spatial.projection(bad)

    def rank_lost(self, bad: Bad = ()) -> int:
        return self._spatial.rank_lost(bad)
