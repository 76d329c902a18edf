"""The base of the stages that apply one low-rank matrix to the primaries."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...core.block import Array, Bad, Block
from ...core.errors import listing
from ...core.layout import Layout
from .per_mask import PerMask
from .stage import S, Stage, StageContext


def unplaced_notes(layout: Layout, fate: str = "pass through unchanged") -> list[str]:
    """A status note that lists the primaries with no position, if there are any."""
    names = [layout.names[row] for row in layout.rows("primary") if not layout.placed[row]]
    return [f"These channels have no position, and {fate}: {listing(names)}."] if names else []


def span(patterns: Array, tolerance: float = 1e-8) -> Array:
    """Orthonormal columns for the patterns, strongest first, less those below `tolerance`."""
    vectors, values, _ = np.linalg.svd(patterns, full_matrices=False)
    return vectors[:, values > tolerance * values.max(initial=0)]


@dataclass(frozen=True, eq=False)
class Factors:
    """A matrix on the field channels, in low-rank factors: y = x - left·right·x."""

    left: Array
    """(field channels, k)."""
    right: Array
    """(k, field channels)."""
    rank_lost: int
    """Dimensions removed."""
    replaced: Array | None = None
    """(field channels,) of bool: the rows in which y = -left·right·x, with nothing of x."""

    @classmethod
    def on(cls, rows: Array, left: Array, right: Array, lost: int, replace: bool = False) -> Self:
        """From factors for those field channels where `rows` is true."""
        wide_left, wide_right = np.zeros((len(rows), len(right))), np.zeros((len(right), len(rows)))
        wide_left[rows], wide_right[:, rows] = left, right
        return cls(wide_left, wide_right, lost, rows if replace else None)

    @classmethod
    def removing(cls, rows: Array, basis: Array) -> Self:
        """The orthogonal projection away from orthonormal columns."""
        return cls.on(rows, basis, basis.T, basis.shape[1])

    def removed(self, x: Array) -> Array:
        part = self.left @ (self.right @ x)
        return part if self.replaced is None else part + x * self.replaced[:, None]

    @cached_property
    def matrix(self) -> Array:
        unit = np.eye(len(self.left))
        return unit - self.removed(unit)


class Projector(Stage[S]):
    """A stage that applies one low-rank matrix, whose factors a subclass solves for each mask."""

    def __init__(self, settings: S, context: StageContext) -> None:
        super().__init__(settings, context)
        self.factors = PerMask(self, self._solve_unless_skipped)

    @abstractmethod
    def solve(self, bad: Bad) -> Factors | None:
        """Called only while the stage's requirements are met. None leaves the data as it is."""

    def _solve_unless_skipped(self, bad: Bad) -> Factors | None:
        return None if self.status().unmet_requirement else self.solve(bad)

    def process(self, block: Block) -> list[Block]:
        if factors := self.factors(block.bad):
            fields = self.layout.field_index
            block.data[fields] -= factors.removed(block.data[fields])
        return [block]

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        result = patterns.astype(np.result_type(patterns, float))
        if factors := self.factors(bad):
            result[self.layout.field_index] -= factors.removed(patterns[self.layout.field_index])
        return result

    def projection(self, bad: Bad = ()) -> Array | None:
        return factors.matrix if (factors := self.factors(bad)) else None

    def rank_lost(self, bad: Bad = ()) -> int:
        return factors.rank_lost if (factors := self.factors(bad)) else 0
