"""Adaptive multipole models (AMM), with and without their temporal step."""

from collections import deque
from typing import Any

import numpy as np
import scipy
from pydantic import Field

from ...core.block import Array, Bad, Block
from ...core.settings import Settings
from ..framework.mask_buffer import MaskBuffer
from ..framework.per_mask import PerMask
from ..framework.projector import Factors, Projector, span, unplaced_notes
from ..framework.protocols import good_fields
from ..framework.stage import Stage, StageContext, StageStatus
from ..geometry.harmonics import moments
from ..geometry.spheroid import fit_spheroid, inner_basis, shrink_inside
from ..numerics.canonical import chance_correlation, shared_waveforms, waveforms
from .hfc import Hfc, HfcSettings

# The inner basis comes from differences, which are good to about 1e-9.
_TOLERANCE = 1e-7
_TOO_FEW_SAMPLES = (
    "Warning: the temporal step was left out of a window with so few independent samples that "
    "the brain's waveforms would have gone by chance. Lengthen amm.window_s, or filter afterwards."
)


class AmmSettings(Settings):
    """Keeps the fields that can come from a spheroid inside the array, less those from outside."""

    internal_order: int = Field(default=9, ge=1, le=15)
    """Order of the sources inside."""
    external_order: int = Field(default=2, ge=1, le=8)
    """Order of the sources outside."""
    correlation: float = Field(default=1.0, gt=0, le=1)
    """The temporal step's limit, such as 0.98; it acts on `clean` only. 1 turns it off."""
    window_s: float = Field(default=10.0, gt=0, le=120)
    """Window of the temporal step, and so its delay."""


class Amm(Projector[AmmSettings]):
    """Adaptive multipole models (AMM): an orthogonal projection onto the inner harmonics.

    y = (MA)(MA)⁺·x on the good primaries with a position, where M = I - EE⁺. The columns of E are
    the fields of the outer harmonics, so that M is `Hfc`. Those of A are the fields of the inner
    harmonics of a spheroid that is fitted to these sensors. With no more channels than harmonics,
    MA spans all that M leaves. With a `correlation` below 1, the stage is a `TemporalAmm`.

    References
    ----------
    Tierney et al. (2024). Adaptive multipole models of optically pumped magnetometer data. Hum.
    Brain Mapp. 45, e26596. doi:10.1002/hbm.26596
    """

    name = "amm"
    settings_type = AmmSettings

    def __init__(self, settings: AmmSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._hfc = Hfc(HfcSettings(order=settings.external_order), context)
        self._placed = self.layout.primary_fields(placed=True)
        self.residual = PerMask(self, self._residual)
        self._status = self._assess()

    @classmethod
    def create(cls, settings: AmmSettings, context: StageContext) -> Stage[Any]:
        has_residual = context.layout.primary_fields(placed=True).sum() > _harmonics(settings)
        is_temporal = settings.correlation < 1 and context.stream == "clean" and has_residual
        return (TemporalAmm if is_temporal else cls)(settings, context)

    def status(self) -> StageStatus:
        return self._status

    def _assess(self) -> StageStatus:
        settings, count = self.settings, int(self._placed.sum())
        if requirement := self._hfc.status().unmet_requirement:
            return StageStatus(requirement.replace("hfc.order", "amm.external_order"))
        notes = unplaced_notes(self.layout)
        if count <= (harmonics := _harmonics(settings)):
            notes.append(
                f"Below {harmonics + 1} placed primaries AMM is only HFC of order "
                f"{settings.external_order}, with no temporal step, and there are {count}. "
                "Lower amm.internal_order, or use fsssc."
            )
        elif not self.residual(()).shape[1]:
            return StageStatus("No spheroid fits inside the sensors. Check their positions.")
        elif settings.correlation < 1 and self.context.stream == "fast":
            notes.append("The temporal step waits for its window, so only clean has it.")
        return StageStatus(notes=notes)

    def _rows(self, bad: Bad) -> Array:
        return self._placed & good_fields(self.layout, bad)

    def _residual(self, bad: Bad) -> Array:
        """(field channels, k): orthonormal columns for what neither E nor A reaches."""
        rows = self._rows(bad)
        if rows.sum() <= _harmonics(self.settings):
            return np.zeros((len(rows), 0))
        channels = self.layout.field_rows[rows]
        points, axes = self.layout.positions[channels], self.layout.orientations[channels]
        if not (fit := fit_spheroid(points)) or not (spheroid := shrink_inside(fit, points)):
            return np.zeros((len(rows), 0))
        outer = self._hfc.solve(bad).left[rows]
        inner = inner_basis(spheroid, points, axes, self.settings.internal_order)
        inner = span(inner - outer @ (outer.T @ inner), _TOLERANCE)
        return np.eye(len(rows))[:, rows] @ scipy.linalg.null_space(np.hstack((outer, inner)).T)

    def solve(self, bad: Bad) -> Factors:
        rows = self._rows(bad)
        removed = np.hstack((self._hfc.solve(bad).left, self.residual(bad)))
        return Factors.removing(rows, removed[rows])


def _harmonics(settings: AmmSettings) -> int:
    return moments(settings.internal_order) + moments(settings.external_order)


class TemporalAmm(Amm):
    """AMM with its temporal step, which also removes interference from near the sensors.

    Y = Y_in·(I - LLᵀ) in windows that do not overlap, where Y_in is the (channels, samples) output
    of `Amm`. The orthonormal columns of L are the waveforms of the residual, which no harmonic
    explains, whose canonical correlation with Y_in is over `correlation`. A last window that is
    short is filled up with the samples before it.
    """

    invalidates_references = True

    def __init__(self, settings: AmmSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self.delay = max(1, round(settings.window_s * context.rate))
        self._skipped_a_window = False
        self._raw = np.zeros((len(self.layout.field_rows), self.delay))
        """The field channels of the last `delay` samples, in a ring."""
        self._inner = np.zeros((len(self.layout), self.delay))
        """The same of all channels, after the spatial step."""
        self.reset()

    def reset(self) -> None:
        self._masks = MaskBuffer()
        self._ready: deque[Array] = deque()
        self._taken = self._next = 0
        self._bad: set[int] = set()
        self._bad_before: set[int] = set()

    def status(self) -> StageStatus:
        requirement, notes = super().status()
        if self._skipped_a_window:
            notes = [*notes, _TOO_FEW_SAMPLES]
        return StageStatus(requirement, notes)

    def process(self, block: Block) -> list[Block]:
        if not self._taken:
            self._next = block.first
        self._masks.append(block)
        raw = block.data[self.layout.field_rows]
        (block,) = super().process(block)
        block.data[list(block.bad)], done = 0, 0
        while done < block.samples:
            at = self._taken % self.delay
            count = min(block.samples - done, self.delay - at)
            self._raw[:, at : at + count] = raw[:, done : done + count]
            self._inner[:, at : at + count] = block.data[:, done : done + count]
            self._bad.update(block.bad)
            done, self._taken = done + count, self._taken + count
            if at + count == self.delay:
                self._ready.append(self._clean(self.delay, self._bad))
                self._bad_before, self._bad = self._bad, set()
        return self._release(block.stop - self.delay - self._next)

    def flush(self) -> list[Block]:
        if new := self._taken % self.delay:
            window = self._clean(min(self._taken, self.delay), self._bad | self._bad_before)
            self._ready.append(window[:, :new])
        return self._release(sum(part.shape[1] for part in self._ready))

    def _clean(self, samples: int, bad: set[int]) -> Array:
        """The ring's first samples, cleaned. Their order makes no difference to L."""
        output, fields = self._inner[:, :samples].copy(), self.layout.field_rows
        mask = tuple(sorted(bad))
        if not (factors := self.factors(mask)) or not self.residual(mask).shape[1]:
            return output
        raw = self._raw[:, :samples]
        inner = waveforms((raw - factors.removed(raw))[self._rows(mask)])
        residual = waveforms(self.residual(mask).T @ raw)
        if chance_correlation(len(inner), residual) >= self.settings.correlation:
            self._skipped_a_window = True
            return output
        shared = shared_waveforms(inner, residual, self.settings.correlation)
        rows = fields[self._placed]
        output[rows] -= output[rows] @ shared.T @ shared
        return output

    def _release(self, samples: int) -> list[Block]:
        """Up to so many samples of the windows that are ready."""
        blocks: list[Block] = []
        while samples > 0 and self._ready:
            part, rest = np.hsplit(self._ready.popleft(), [samples])
            if rest.shape[1]:
                self._ready.appendleft(rest)
            blocks += self._masks.release(part.copy(), self._next)
            self._next, samples = self._next + part.shape[1], samples - part.shape[1]
        return blocks
