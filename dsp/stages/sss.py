"""Signal-space separation (SSS), with movement compensation and its temporal extension (tSSS)."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import scipy
from pydantic import Field

from ...core.block import Array, Bad, Block
from ...core.errors import listing
from ...core.settings import Settings
from ..framework.per_mask import PerMask
from ..framework.projector import Factors, Projector, span, unplaced_notes
from ..framework.protocols import good_fields
from ..framework.stage import Stage, StageContext, StageStatus, Stream
from ..framework.windowed import Windowed
from ..geometry.displacement import as_motion, displacement_rows
from ..geometry.harmonics import NEEDS_POSITIONS, moments, multipole_basis, point_multipoles
from ..geometry.head import find_sphere
from ..numerics.canonical import shared_waveforms, waveforms

# MNE refuses a basis from this condition number up.
_MAX_CONDITION = 1000
# The shortest window of tSSS. In a short one any two sets of waveforms overlap, and the brain's
# would go too. Chosen by judgement.
_SAMPLES_PER_CHANNEL = 4
# On columns of unit length. It only keeps a track that cannot be right from stopping the chain.
_RIDGE = 1e-13

Destination = Literal["layout", "first", "mean"]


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
    movement: bool = False
    """Rebuild the field as if the head had stayed put within the array. `[pose]` has its track."""
    destination: Destination = "layout"
    """Where it stays: at the device-to-head transform, or the first or mean of `pose.maxfilter`."""


class Sss(Projector[SssSettings]):
    """Signal-space separation (SSS): the part of the field whose sources lie inside the array.

    y = S_in·c_in on the good primaries with a position, where [c_in; c_out] = [S_in, S_out]⁺·x.
    S_in and S_out are the multipole bases of inner and outer sources about the head's origin, and c
    holds their moments. With `movement` the stage is a `MovingSss`, and with `window_s` a
    `TemporalSss`.

    References
    ----------
    Taulu and Kajola (2005). Presentation of electromagnetic multichannel data: the signal space
    separation method. J. Appl. Phys. 97, 124905. doi:10.1063/1.1935742
    """

    name = "sss"
    settings_type = SssSettings

    def __init__(self, settings: SssSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self.placed = self.layout.primary_fields(placed=True)
        self._sphere = find_sphere(self.layout, context.head)
        self._unexplained = PerMask(self, self._beyond_basis)
        if self._sphere and not self._unmet_requirement():
            orders = settings.internal_order, settings.external_order
            self.basis, self._kept, self.inside = multipole_basis(
                self.layout, self._sphere.origin, orders, settings.regularize
            )

    @classmethod
    def create(cls, settings: SssSettings, context: StageContext) -> Stage[Any]:
        if settings.window_s:
            return TemporalSss(settings, context)
        return (MovingSss if settings.movement else cls)(settings, context)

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

    def separate(self, data: Array, bad: Bad, factors: Factors) -> tuple[Array, Array]:
        """The inner moments of (channels, samples), and what no harmonic explains, in any basis."""
        x = data[self.layout.field_index]
        return factors.right @ x, self._unexplained(bad) @ x

    def _beyond_basis(self, bad: Bad) -> Array:
        """(dimensions, field channels): the directions that no harmonic reaches."""
        rows = self.placed & good_fields(self.layout, bad)
        basis = self.basis[rows[self.placed]]
        return np.linalg.svd(basis)[0][:, basis.shape[1] :].T @ np.eye(len(rows))[rows]


class MovingSss(Sss):
    """SSS with movement compensation: the field as it would be had the head stayed in one place.

    y = S_in·c_in as in `Sss`, but the moments c are fitted with bases that go with the head. The
    same harmonics are kept wherever it is, so the rank never changes, and a source in the head
    meets the `response` of a still `Sss` at the destination.

    References
    ----------
    Clarke et al. (2022). Improving localization accuracy of neural sources by pre-processing:
    demonstration with infant MEG data. Front. Neurol. 13, 827529. doi:10.3389/fneur.2022.827529
    """

    invalidates_references = True

    def __init__(self, settings: SssSettings, context: StageContext) -> None:
        self._track = displacement_rows(context.layout)
        super().__init__(settings, context)
        self._latest: tuple[tuple[bytes, Bad], Array, Array] | None = None
        if self._sphere and not self._unmet_requirement():
            self._origin, self._norms = self._sphere.origin, np.ones(len(self._kept))
            self._norms = np.linalg.norm(self._basis_at(np.zeros(6)), axis=0)
            self.basis = self._basis_at(np.zeros(6))

    def _unmet_requirement(self) -> str | None:
        if self._track is None:
            return (
                "sss.movement needs the head's track within the array: set pose.maxfilter, "
                "pose.optitrack or pose.messages."
            )
        return super()._unmet_requirement()

    def status(self) -> StageStatus:
        requirement, notes = super().status()
        mixing = [stage.name for stage in self.context.upstream.stages if not stage.is_temporal]
        if mixing and not requirement:
            advice = f"Put sss before {listing(mixing)}, whose changes to a pattern it cannot move."
            notes = [*notes, advice]
        return StageStatus(requirement, notes)

    def process(self, block: Block) -> list[Block]:
        factors = self.factors(block.bad)
        if not factors or factors.replaced is None:
            return super().process(block)
        rows = self.layout.field_rows[factors.replaced]
        rebuilding = -factors.left[factors.replaced]
        for still, _, unmixing in self._while_still(block.data, block.bad):
            block.data[rows, still] = rebuilding @ (
                unmixing[: self.inside] @ block.data[rows, still]
            )
        return [block]

    def separate(self, data: Array, bad: Bad, factors: Factors) -> tuple[Array, Array]:
        if factors.replaced is None:
            return super().separate(data, bad, factors)
        residual = data[self.layout.field_rows[factors.replaced]]
        inside = np.empty((self.inside, data.shape[1]))
        for still, basis, unmixing in self._while_still(data, bad):
            fitted = unmixing @ residual[:, still]
            inside[:, still] = fitted[: self.inside]
            residual[:, still] -= basis @ fitted
        return inside, residual

    def _while_still(self, data: Array, bad: Bad) -> Iterator[tuple[slice, Array, Array]]:
        """Each range of samples at one position, with the good channels' basis and its inverse."""
        track = np.nan_to_num(data[self._track]).clip(-np.pi, np.pi)
        moves = np.flatnonzero((track[:, 1:] != track[:, :-1]).any(axis=0)) + 1
        for first, stop in pairwise((0, *moves, data.shape[1])):
            key = track[:, first].tobytes(), bad
            if self._latest is None or self._latest[0] != key:
                basis = self._basis_at(track[:, first])[good_fields(self.layout, bad)[self.placed]]
                self._latest = key, basis, _inverse(basis)
            yield slice(first, stop), *self._latest[1:]

    def _basis_at(self, displacement: Array) -> Array:
        """(placed primaries, kept moments), for the sensors as the displaced head sees them."""
        motion, rows = as_motion(displacement), self.layout.field_rows[self.placed]
        positions = (self.layout.positions[rows] - motion[:3, 3]) @ motion[:3, :3] - self._origin
        orders = self.settings.internal_order, self.settings.external_order
        basis = point_multipoles(positions, self.layout.orientations[rows] @ motion[:3, :3], orders)
        return basis[:, self._kept] / self._norms


def _inverse(basis: Array) -> Array:
    """The least-squares inverse, by the normal equations: several times quicker than an SVD."""
    norms = np.linalg.norm(basis, axis=0)
    unit = (basis / norms).T
    factor = scipy.linalg.cho_factor(unit @ unit.T + _RIDGE * np.eye(len(unit)), check_finite=False)
    return scipy.linalg.cho_solve(factor, unit, check_finite=False) / norms[:, None]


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
        self._spatial = (MovingSss if settings.movement else Sss)(settings, context)
        self._requirement = self._spatial.status().unmet_requirement
        if self.size < (min_size := _SAMPLES_PER_CHANNEL * int(self._spatial.placed.sum())):
            min_s = min_size / context.rate
            self._requirement = f"Set sss.window_s to at least {min_s:.2g}; 10 is usual."

    def status(self) -> StageStatus:
        return StageStatus(self._requirement, self._spatial.status().notes)

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        if self._requirement or not (factors := self._spatial.factors(bad)):
            return None
        inside, residual = self._spatial.separate(frame, bad, factors)
        shared = shared_waveforms(waveforms(inside), waveforms(residual), self.settings.correlation)
        removed = factors.left @ (inside - (inside @ shared.T) @ shared)
        if factors.replaced is not None:
            removed += frame[self.layout.field_index] * factors.replaced[:, None]
        return removed * self.transform.taper

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        return self._spatial.response(frequency_hz, patterns, bad)

    def projection(self, bad: Bad = ()) -> Array | None:
        return self._spatial.projection(bad)

    def rank_lost(self, bad: Bad = ()) -> int:
        return self._spatial.rank_lost(bad)
