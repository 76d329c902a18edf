"""The classifier: does a field come from the brain, from one sensor, or from outside?

Each origin is a few patterns. The one that explains most of the field for their number wins. In
doubt the field is left alone. The numbers were tuned on simulated arrays of 10 to 192 channels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ....core.block import Array
from ...geometry.helmet import Helmet, HelmetFields
from ...numerics.batched import adjoint, inner, power, real_columns, real_times
from .covariance import BrainCovariance, Covariance, Protected, Whitener
from .sources import LeadField

MIN_PRIMARIES = 16
"""For the harmonics to be a basis of their own: they must leave half of the array to the brain."""
_MIN_FOR_CHEST = 26
_MIN_SHARE = 0.5
# No model is exact, so no fit counts as better than one that leaves this share.
_UNEXPLAINED = 0.003
# The log-likelihood by which another origin must beat the brain.
_MARGIN = 2.0
_MAX_DIPOLES = 3
# RMS over the primaries and a tenth of a second, well above any spike's and any heartbeat's.
_MAX_BRAIN_T, MAX_BODY_T = 30e-12, 8e-12


@dataclass(frozen=True, eq=False)
class Origin:
    """The verdict on a field, with the whitened (field channels, k) patterns that explain it."""

    kind: Literal["brain", "sensor", "outside", "unknown"]
    patterns: Array
    error: float = 0.0
    """How far the true patterns may be from these, as a share."""


class SourceSpace:
    """The patterns of every origin, in the coordinates of one whitener."""

    def __init__(self, helmet: Helmet, axes: Array, whitener: Whitener) -> None:
        self.whitener, self._helmet, self._axes = whitener, helmet, axes
        self.primary = helmet.primary & whitener.good
        self._references = np.flatnonzero(~helmet.primary & whitener.good)
        self._placed = int((self.primary & helmet.placed).sum())
        self.is_large = helmet.has_head and min(self._placed, whitener.dimensions) >= MIN_PRIMARIES
        """Whether interference can be learnt within the basis, with no verdict on each part."""

    @cached_property
    def _fields(self) -> HelmetFields:
        return self._helmet.fields(self._axes)

    @cached_property
    def lead(self) -> LeadField | None:
        gain = self._fields.lead_field
        whitened = None if gain is None else self.whitener.fields(gain)
        if whitened is None or not whitened.any():
            return None
        return LeadField(
            whitened, int(self.primary.sum()), self.whitener.dimensions, self.harmonics
        )

    @property
    def even(self) -> BrainCovariance:
        """G with the same variance for every source. It is zero if no head can be placed."""
        return self.lead.even if self.lead else BrainCovariance.of(np.zeros((len(self.primary), 0)))

    @property
    def harmonics_in_tesla(self) -> Array:
        """The eight harmonics on every primary, good or not."""
        return self._fields.harmonics * self._helmet.primary[:, None]

    @cached_property
    def _units(self) -> Array:
        """One column for each channel alone."""
        return self.whitener.fields(np.diag(self.whitener.levels))

    def _scaled(self, patterns: Array) -> Array:
        return self.whitener.fields(patterns * np.median(self.whitener.levels))

    @cached_property
    def harmonics(self) -> Array:
        """An orthonormal basis of the harmonics on the primaries. Empty on a small array."""
        patterns = self._scaled(self.harmonics_in_tesla)
        vectors, sizes, _ = np.linalg.svd(patterns, full_matrices=False)
        return vectors[:, (sizes > 1e-2) & self.is_large]

    @cached_property
    def basis(self) -> Array:
        """S: the harmonics, the chest, and each reference, which need not move with the head."""
        chest = self._scaled(self._fields.chest)[:, : None if self._placed >= _MIN_FOR_CHEST else 0]
        return np.hstack((self.harmonics, chest, self._units[:, self._references]))

    @cached_property
    def outside(self) -> list[Origin]:
        """The models of a field from outside, from the narrowest to the widest."""
        references = self._units[:, self._references]
        if self.is_large:
            smooth = self.harmonics * np.sqrt(len(self.harmonics))
            return [Origin("outside", np.hstack((smooth, references)), 0.03)]
        if self.lead is None or self._placed < 3:
            return [Origin("outside", references, 1.0)] if references.size else []
        harmonics = self._scaled(self._fields.harmonics)
        unplaced = self._units[:, self._references[~self._helmet.placed[self._references]]]
        models = ((harmonics[:, :3], 0.15), (harmonics, 0.03))
        found = [Origin("outside", np.hstack((h, unplaced)), error) for h, error in models]
        return [model for model in found if model.patterns.shape[1] < self.whitener.dimensions]

    def classify(self, fields: Array, covariance: Covariance, locate: bool = True) -> Origin:
        """The common origin of whitened (bins, field channels, 1) fields, in the metric Σ⁻¹.

        Unless asked to `locate` it, a brain's field may be called unknown, which saves a search.
        """
        unknown = Origin("unknown", np.zeros((fields.shape[1], 0)))
        weighted = covariance.solve(fields)
        if self.lead is None:
            return self.outside[0] if self._references_see(weighted) else unknown
        fit = _Fit(fields, weighted, covariance, self.whitener.dimensions)
        others = [Origin("sensor", self._best_sensor(fit)), *self.outside]
        evidence = [fit.evidence(origin.patterns) for origin in others]
        if not locate and max(evidence) <= _MARGIN:
            return unknown
        dipoles, brain = self._best_dipoles(self.lead, fit)
        if max(evidence) > max(brain, 0) + _MARGIN:
            return others[int(np.argmax(evidence))]
        return Origin("brain", dipoles) if brain > 0 else unknown

    def is_artifact(self, output: Array) -> bool:
        """Whether a loud (field channels, samples) piece of cleaned data is surely no brain's."""
        size = np.sqrt(np.mean(output[self.primary] ** 2)) if self.primary.any() else 0
        strongest = np.linalg.svd(self.whitener.fields(output), full_matrices=False)[0][:, 0]
        noise = Protected([self.even], np.zeros(1, int), np.zeros(1))
        field = strongest[None, :, None].astype(complex)
        kind = self.classify(field, Covariance(noise, field[:, :, :0])).kind
        if kind == "brain":
            return bool(size > _MAX_BRAIN_T)
        return kind == "sensor" or self.is_speckled(strongest) or bool(size > MAX_BODY_T)

    def is_speckled(self, field: Array) -> bool:
        """Whether a whitened (field channels,) pattern is as rough as noise, as no brain's is."""
        if self.lead is None or not self.is_large:
            return False
        field = field * self.primary
        field = field - self.harmonics @ (self.harmonics.T @ field)
        smooth = self.lead.axes[:, -(self.whitener.dimensions // 2) :]
        return bool(power(smooth.T @ field, 0) < 0.72 * power(field, 0))

    def _references_see(self, weighted: Array) -> bool:
        """With no geometry: a brain's field at the references is far below that at the head."""
        sizes = power(weighted, (0, 2))
        return bool(
            self._references.size
            and sizes[self._references].mean() > 0.3 * sizes[self.primary].mean()
        )

    @cached_property
    def _sensors(self) -> Array:
        return self._helmet.sensors()

    def _best_sensor(self, fit: "_Fit") -> Array:
        """One channel, or all axes of one sensor."""
        overlap = power(real_times(self._units.T, fit.weighted), 2)
        explained = (overlap / np.maximum(fit.covariance.diagonal(self._units), 1e-12)).sum(axis=0)
        best = np.argsort(explained)[-2:]
        alone = [best[-1:]]
        sensors = [
            rows[rows >= 0] for rows in self._sensors[np.isin(self._sensors, best).any(axis=1)]
        ]
        return max((self._units[:, rows] for rows in alone + sensors), key=fit.evidence)

    def _best_dipoles(self, lead: LeadField, fit: "_Fit") -> tuple[Array, float]:
        """Up to three dipoles, each chosen for what the earlier ones leave, and their evidence."""
        expected = lead.quadratic(lead.through(fit.covariance, fit.energy / fit.energy.sum()))
        expected = np.maximum(expected, 1e-4 * expected.max())
        chosen, left = np.zeros((len(lead.axes), 0)), fit.weighted
        best = chosen, -np.inf
        for _ in range(min(_MAX_DIPOLES, max(1, fit.dimensions // 4))):
            seen = (lead.axes.T @ real_columns(left / np.sqrt(fit.energy.sum()))).astype(np.float32)
            source = (power(seen.T @ lead.reduced, 0) / expected).argmax()
            chosen = np.column_stack((chosen, lead.axes @ lead.reduced[:, source]))
            left = fit.left(chosen)
            # A dipole's place was chosen too, which costs about one more pattern.
            if (evidence := fit.evidence(chosen, 2 * chosen.shape[1])) > best[1]:
                best = chosen, evidence
        return best


class _Fit:
    """Generalised least squares of some fields, one in each bin, on real patterns."""

    def __init__(
        self, fields: Array, weighted: Array, covariance: Covariance, dimensions: int
    ) -> None:
        self.weighted, self.covariance, self.dimensions = weighted, covariance, dimensions
        self._fields = fields
        self.energy = np.maximum(inner(fields, weighted, (1, 2)), 1e-30)

    def left(self, patterns: Array) -> Array:
        """Σ⁻¹ times the residuals."""
        return self.covariance.solve(
            self._fields - patterns @ amounts(patterns, self.weighted, self.covariance)
        )

    def evidence(self, patterns: Array, count: int | None = None) -> float:
        """The log-likelihood ratio of more power along k patterns than along the other n - k.

        It is -k·log(sn/k) - (n - k)·log((1 - s)n/(n - k)), for the share s that they explain.
        """
        n, k = self.dimensions, count or patterns.shape[1]
        fitted = patterns @ amounts(patterns, self.weighted, self.covariance)
        share = inner(fitted, self.weighted, (0, 1, 2)) / self.energy.sum()
        if k >= n or share < max(_MIN_SHARE, k / n):
            return -np.inf
        rest = max(1 - share, 0) + _UNEXPLAINED * (n - k) / n
        return -k * np.log(share * n / k) - (n - k) * np.log(rest * n / (n - k))


def amounts(patterns: Array, weighted: Array, covariance: Covariance) -> Array:
    """(PᵀΣ⁻¹P)⁻¹PᵀΣ⁻¹x in each bin, for real (field channels, k) patterns P, from Σ⁻¹x."""
    stack = np.broadcast_to(patterns.astype(complex), (len(weighted), *patterns.shape))
    gram = adjoint(stack) @ covariance.solve(stack)
    ridge = 1e-6 * np.real(gram).diagonal(axis1=1, axis2=2).max(axis=1, initial=0) + 1e-30
    return np.linalg.solve(
        gram + ridge[:, None, None] * np.eye(len(patterns.T)), adjoint(stack) @ weighted
    )
