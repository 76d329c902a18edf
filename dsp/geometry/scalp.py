"""The scalp in the head's frame, as well as a layout tells of it."""

from dataclasses import dataclass

import numpy as np
import scipy

from ...core.block import Array
from ...core.frames import FIDUCIALS, transformed
from ...core.layout import Layout

# An adult's fiducials: half the distance between the ears, and the nasion's from their axis.
_ADULT_M = (0.075, 0.1)
# How far the true scalp may lie from the model, by what is known of it. Chosen by judgement: with
# nothing known, the head may be a newborn's.
_SHAPE_M, _FIDUCIALS_M, _UNKNOWN_M = 0.005, 0.02, 0.045
_MIN_POINTS, _MAX_POINTS, _NEIGHBOURS, _NEAR_M = 20, 2000, 3, 0.03


@dataclass(frozen=True, eq=False)
class Scalp:
    """An ellipsoid along the head's axes, and the digitised points that it was fitted to."""

    centre: Array
    semi_axes: Array
    points: Array
    """(points, 3), without the face. There are none if the fiducials alone gave the ellipsoid."""
    error_m: float
    """Of the ellipsoid, away from the points."""

    def directions(self, positions: Array) -> Array:
        """Unit vectors from the centre."""
        offsets = positions - self.centre
        return offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-9)

    def gaps(self, positions: Array) -> tuple[Array, Array]:
        """Each position's height over the scalp, which is negative inside, and its error."""
        heights = _heights(positions, self.centre, self.semi_axes)
        errors = np.full(len(positions), self.error_m)
        if len(self.points):
            below = positions - heights[:, None] * self.directions(positions)
            distances, nearest = scipy.spatial.KDTree(self.points).query(below, _NEIGHBOURS)
            near = np.max(distances, axis=1) < _NEAR_M
            bulges = _heights(self.points, self.centre, self.semi_axes)
            heights[near] -= np.median(bulges[nearest], axis=1)[near]
            errors[near] = _SHAPE_M
        return heights, errors


def find_scalp(layout: Layout, device_to_head: Array) -> Scalp:
    """From the head's shape, or else in a usual head's proportions to the fiducials."""
    (width, length), error_m = _ADULT_M, _UNKNOWN_M
    if set(FIDUCIALS) <= layout.fiducials.keys():
        nasion, lpa, rpa = transformed(device_to_head, [layout.fiducials[n] for n in FIDUCIALS])
        width = max(np.linalg.norm(rpa - lpa) / 2, 0.01)
        length, error_m = max(np.linalg.norm(nasion - (lpa + rpa) / 2), 0.01), _FIDUCIALS_M
    radius = (width + length) / 2
    usual = np.array((0, 0.05 * length, 0.45 * radius, width, 0.95 * length, radius))
    points = transformed(device_to_head, layout.head_shape)
    points = points[(points[:, 2] > 0) & (np.linalg.norm(points, axis=1) < 3 * radius)]
    if len(points) < _MIN_POINTS:
        return Scalp(usual[:3], usual[3:], points[:0], error_m)
    points = points[:: -(-len(points) // _MAX_POINTS)]

    def residuals(shape: Array) -> Array:
        # The usual proportions hold whatever the points leave open.
        return np.concatenate((_heights(points, shape[:3], shape[3:]), 0.2 * (shape - usual)))

    fitted = scipy.optimize.least_squares(residuals, usual, loss="soft_l1", f_scale=0.003).x
    return Scalp(fitted[:3], np.abs(fitted[3:]), points, _FIDUCIALS_M)


def _heights(positions: Array, centre: Array, semi_axes: Array) -> Array:
    """Over an ellipsoid, along the lines from its centre."""
    offsets = positions - centre + 1e-9
    return np.linalg.norm(offsets, axis=1) * (1 - 1 / np.linalg.norm(offsets / semi_axes, axis=1))
