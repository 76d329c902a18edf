"""The head as a volume conductor: a sphere, or an egg with a flat base."""

from functools import partial

import numpy as np

from ...core.block import Array
from .fields import Field, current_dipoles, normalize, sunflower

# Over the mean radius. On 90 mm they give an adult's breadth and length, 155 and 196 mm.
_SEMI_AXES = np.array([0.86, 1.09, 1.0])
# The inner skull and the outermost cortex, over the scalp: 13 and 19 mm deep in an adult.
_SKULL, _CORTEX = 0.86, 0.79
SPHERE_CORTEX = 0.72
"""The outermost cortex over the scalp, in the sphere."""
_SURFACE_POINTS, _MONOPOLES, _MONOPOLE_REACH = 700, 220, 1.7


class SphericalHead:
    """A conducting sphere about the origin. Positions are (n, 3), in metres."""

    def __init__(self, radius_m: float) -> None:
        self.radius_m = radius_m

    def scalp(self, directions: Array) -> Array:
        """The points of the scalp that lie in these unit directions from the centre."""
        return self.radius_m * directions

    def normals(self, directions: Array) -> Array:
        """The scalp's outward normals there."""
        return directions

    def fit_inside(self, positions: Array) -> Array:
        """Where sources that were placed for the sphere lie in this head."""
        return positions

    def contains(self, positions: Array) -> bool:
        """Whether a current dipole at each of them would have a field to simulate."""
        distance = np.linalg.norm(positions, axis=1)
        return bool(((distance > 0) & (distance < self.radius_m)).all())

    def dipoles(self, positions: Array, moments: Array) -> Field:
        """The field of current dipoles, for moments in A·m."""
        return partial(current_dipoles, positions=positions, moments=moments)


class ShapedHead(SphericalHead):
    """A head that is longer than wide, narrower at the brow, and flat below.

    The conductor is its inner skull. The sphere's lead field is corrected by the gradient of a
    harmonic function, here a sum of monopoles outside the skull, so that it has no part across it.

    References
    ----------
    Nolte (2003), The magnetic lead field theorem in the quasi-static approximation and its use for
    magnetoencephalography forward calculation in realistic volume conductors. Phys. Med. Biol. 48,
    3637-3652. doi:10.1088/0031-9155/48/22/002
    """

    def __init__(self, radius_m: float) -> None:
        super().__init__(radius_m)
        directions = sunflower(_SURFACE_POINTS)
        self._surface, self._normals = self.skull(directions), self.normals(directions)
        self._monopoles = _MONOPOLE_REACH * self.skull(sunflower(_MONOPOLES))
        self._weights = np.linalg.pinv(self._gradients(self._surface, self._normals), rcond=1e-9)

    def scalp(self, directions: Array) -> Array:
        x, y, z = directions.T
        shape = (1 - 0.15 * y * x**2) * (1 - 0.3 * np.minimum(z, 0) ** 2)
        reach = shape / np.linalg.norm(directions / _SEMI_AXES, axis=1)
        return self.radius_m * reach[:, None] * directions

    def skull(self, directions: Array) -> Array:
        """As `scalp`, for the conductor's surface."""
        return _SKULL * self.scalp(directions)

    def normals(self, directions: Array) -> Array:
        points = self.scalp(directions)
        steps = 1e-6 * np.eye(3)
        slopes = [self._height(points + step) - self._height(points - step) for step in steps]
        return normalize(np.transpose(slopes))

    def fit_inside(self, positions: Array) -> Array:
        height = np.linalg.norm(positions, axis=1, keepdims=True) / self.radius_m
        return height * _CORTEX / SPHERE_CORTEX * self.scalp(normalize(positions))

    def contains(self, positions: Array) -> bool:
        return super().contains(_SKULL * positions) and self._height(positions).max() < _SKULL

    def dipoles(self, positions: Array, moments: Array) -> Field:
        in_sphere = super().dipoles(positions, moments)
        across_skull = super().dipoles(self._surface, self._normals)
        correction = (self._gradients(positions, moments) @ self._weights).T
        return lambda *sensors: in_sphere(*sensors) - across_skull(*sensors) @ correction

    def _height(self, points: Array) -> Array:
        """The distance from the centre, over the scalp's in the same direction."""
        scalp = self.scalp(normalize(points))
        return np.linalg.norm(points, axis=1) / np.linalg.norm(scalp, axis=1)

    def _gradients(self, points: Array, along: Array) -> Array:
        """(points, monopoles): the derivative of each monopole's potential along a vector."""
        offset = self._monopoles - points[:, None]
        return (offset * along[:, None]).sum(axis=2) / np.linalg.norm(offset, axis=2) ** 3
