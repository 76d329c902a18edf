"""Stages in series, as a linear map: what they do to a field pattern."""

from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array, Bad
from .protocols import Absorbing, SpatialOperator

if TYPE_CHECKING:
    from .stage import Stage

# A band's mean response is taken at this many frequencies.
_BAND_STEPS = 7


class Cascade:
    """Stages in series: those of a whole chain, or those upstream of one stage."""

    def __init__(self, stages: Iterable["Stage[Any]"] = (), with_bypassed: bool = False) -> None:
        """`with_bypassed` is `ChainSpec.with_bypassed`."""
        self.stages, self._with_bypassed = tuple(stages), with_bypassed

    @property
    def revision(self) -> int:
        """Rises whenever any stage's does."""
        return sum([stage.revision for stage in self.stages])

    @property
    def is_filtered(self) -> bool:
        """Whether a temporal filter is among the stages."""
        return any(stage.is_temporal for stage in self.stages)

    def bypassed(self) -> dict[str, str]:
        """By name, each stage that is not run, and the next stage, which does its work."""
        return {
            stage.name: following.name
            for stage, following in pairwise(self.stages)
            if isinstance(following, Absorbing) and following.absorbs_previous()
        }

    def applied(self) -> list["Stage[Any]"]:
        """The stages that the samples pass through."""
        bypassed = self.bypassed()
        return [stage for stage in self.stages if stage.name not in bypassed]

    def projections(self, bad: Bad) -> list[Array]:
        """The (field channels, field channels) matrices that are applied, in order."""
        stages = self.stages if self._with_bypassed else self.applied()
        found = (s.projection(bad) for s in stages if isinstance(s, SpatialOperator))
        return [matrix for matrix in found if matrix is not None]

    def project(self, patterns: Array, bad: Bad) -> Array:
        """Put (..., field channels, k) patterns through those matrices alone."""
        for matrix in self.projections(bad):
            patterns = matrix @ patterns
        return patterns

    def project_covariance(self, covariance: Array, bad: Bad) -> Array:
        """M·C·Mᵀ, for a symmetric C over the field channels and the product M of those matrices."""
        return self.project(self.project(covariance, bad).T, bad)

    def steady_response(
        self, frequency_hz: float, patterns: Array, bad: Bad, temporal: bool = True
    ) -> Array:
        """Put (field channels, k) patterns through the time-invariant stages at one frequency.

        A time-varying stage is left out. How far it has got depends on the size of the blocks,
        and nothing may depend on that. Temporal filters are left out unless `temporal`.
        """
        if not self.stages:
            return patterns
        layout = self.stages[0].context.layout
        full = np.zeros((len(layout), patterns.shape[1]), dtype=patterns.dtype)
        full[layout.field_rows] = patterns
        for stage in self.applied():
            if not stage.is_time_varying and (temporal or not stage.is_temporal):
                full = stage.response(frequency_hz, full, bad)
        return full[layout.field_rows]

    def band_response(
        self, band_hz: tuple[float, float], rate: float, patterns: Array, bad: Bad
    ) -> Array:
        """The real part of `steady_response` without temporal filters, averaged over a band."""
        frequencies = np.linspace(*band_hz, _BAND_STEPS).clip(max=rate / 2)
        parts = (self.steady_response(f, patterns, bad, temporal=False) for f in frequencies)
        return sum(map(np.real, parts), np.zeros(patterns.shape)) / _BAND_STEPS
