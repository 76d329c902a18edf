"""The field of a magnetic dipole, at points and at pickup coils."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array

_MU0_OVER_4PI = 1e-7
# A search may step onto a sensor, where the field has no value.
_NEAREST_M = 1e-3


def dipole_field(offsets: Array, moments: Array) -> Array:
    """(..., 3) in tesla, at (..., 3) offsets from dipoles with moments in A·m².

    By reciprocity, a sensitive axis in place of the moment gives that channel's lead field.
    """
    squared = np.maximum((offsets**2).sum(axis=-1, keepdims=True), _NEAREST_M**2)
    along = (offsets * moments).sum(axis=-1, keepdims=True)
    return _MU0_OVER_4PI * (3 * along * offsets / squared - moments) / (squared * np.sqrt(squared))


@dataclass(frozen=True, eq=False)
class Pickups:
    """Channels as sums of the field along (channels, points, 3) weighted `axes` at `points`.

    An OPM has one point. A gradiometer has several, with weights of both signs.
    """

    points: Array
    axes: Array

    def __getitem__(self, rows: Array) -> "Pickups":
        return Pickups(self.points[rows], self.axes[rows])

    def lead_field(self, positions: Array) -> Array:
        """(..., channels, 3) in T/(A·m²), for dipoles at (..., 3) positions."""
        return dipole_field(self.points - positions[..., None, None, :], self.axes).sum(axis=-2)


def lattice(centre: Array, radius_m: float, spacing_m: float) -> Array:
    """(points, 3): a cubic lattice within a ball, on which to begin a search."""
    steps = np.arange(-(radius_m // spacing_m), radius_m // spacing_m + 1) * spacing_m
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    return centre + grid[np.linalg.norm(grid, axis=1) <= radius_m]


def best_apart(points: Array, misfits: Array, count: int, apart_m: float) -> list[Array]:
    """The points of least misfit, each at least so far from the better ones."""
    misfits, chosen = misfits.copy(), []
    while len(chosen) < count and np.isfinite(misfits).any():
        chosen.append(points[np.nanargmin(misfits)])
        misfits[np.linalg.norm(points - chosen[-1], axis=1) < apart_m] = np.inf
    return chosen
