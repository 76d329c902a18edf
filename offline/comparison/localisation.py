"""Dipole fits in a shaped head, with a lead field that has been through a method's gain."""

from collections.abc import Callable

import numpy as np

from ...core.block import Array
from ...drivers.simulator.fields import normalize
from ...drivers.simulator.head import ShapedHead

# The steps of the search after the grid, and how many of each it may take.
_FINER_M = ((0.003, 2), (0.001, 4))
# Of a covariance's mean eigenvalue, added to its diagonal: the default of MNE's beamformer.
_LOADING = 0.05
# The places whose lead fields are made at once, which bounds the memory.
_PLACES_AT_ONCE = 128

Goodness = Callable[[Array], Array]
"""From the (places, primaries, 2) lead fields after cleaning to (places,), greatest at a source."""


class DipoleScan:
    """The places inside a head's skull, and their lead fields. All is in the frame of that head."""

    def __init__(self, head: ShapedHead, points: Array, axes: Array, grid_m: float) -> None:
        """`points` and `axes` are the (channels, 3) positions and orientations of the sensors."""
        self._head, self._points, self._axes = head, points, axes
        grid = self._inside(grid_m * _cube(round(head.radius_m / grid_m)))
        self._grid = grid[grid[:, 2] > -0.0101]
        parts = np.array_split(self._grid, len(self._grid) // _PLACES_AT_ONCE + 1)
        self._fields = np.concatenate([self.lead_fields(part) for part in parts])
        self._known: dict[tuple[float, ...], Array] = {}

    def lead_fields(self, places: Array) -> Array:
        """(places, channels, 2), orthonormal, without the nearly silent third direction."""
        dipoles = self._head.dipoles(np.repeat(places, 3, 0), np.tile(np.eye(3), (len(places), 1)))
        fields = dipoles(self._points, self._axes).reshape(-1, len(places), 3).swapaxes(0, 1)
        return np.linalg.svd(fields, full_matrices=False)[0][..., :2]

    def best(self, gain: Array, goodness: Goodness, side: int = 0) -> Array:
        """The best place, to a millimetre. A `side` of 1 or -1 keeps to one hemisphere."""
        within = side * self._grid[:, 0] >= 0
        best = self._grid[within][goodness(times(gain, self._fields[within])).argmax()]
        for step, most_moves in _FINER_M:
            for _ in range(most_moves):
                places = self._inside(best + step * _cube(1))
                before, best = best, places[goodness(times(gain, self._near(places))).argmax()]
                if np.array_equal(before, best):
                    break
        return best

    def _near(self, places: Array) -> Array:
        """`lead_fields`, kept for the next search, which is likely to end nearby."""
        keys = [tuple(place) for place in places.round(6).tolist()]
        if new := [key for key in keys if key not in self._known]:
            self._known.update(zip(new, self.lead_fields(np.array(new)), strict=True))
        return np.array([self._known[key] for key in keys])

    def _inside(self, places: Array) -> Array:
        distance = np.linalg.norm(places, axis=1)
        places, distance = places[distance > 0.015], distance[distance > 0.015]
        return places[distance < 0.97 * np.linalg.norm(self._head.skull(normalize(places)), axis=1)]


def _cube(reach: int) -> Array:
    return np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach


def times(matrix: Array, fields: Array) -> Array:
    """A matrix on the channels of (places, channels, 2) lead fields."""
    return np.tensordot(fields, matrix, (1, 1)).swapaxes(1, 2)


def whitener(samples: Array) -> Array:
    """The inverse root of the loaded covariance of (primaries, n) real or complex samples."""
    values, vectors = np.linalg.eigh(np.real(samples @ samples.conj().T))
    return (vectors / np.sqrt(values + _LOADING * values.mean())).T


def explained(target: Array, fields: Array) -> Array:
    """The power of a whitened pattern that the best dipole at each place accounts for."""
    along = target @ fields
    amounts = np.linalg.solve(fields.mT @ fields, along[..., None])[..., 0]
    return (along.conj() * amounts).real.sum(axis=1)
