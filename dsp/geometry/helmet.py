"""The fields that a worn array can see: of the room, of the chest, and of the brain below it.

The lengths were chosen by judgement, from the sizes of heads and bodies.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from ...core.block import Array
from ...core.layout import Layout
from .head import Head, Sphere, find_sphere, lead_field

# Below the sensors of an array of `_ADULT_M`. They shrink with a smaller one.
_SHELLS_M, _ADULT_M = (0.026, 0.034, 0.044, 0.056, 0.07), 0.1
_PLACES_IN_A_SHELL = 300
_CHEST_M, _CHEST_SPREAD_M, _CHEST_PATTERNS = 0.3, 0.06, 5
# Channels this near each other are axes of one sensor.
_SAME_SENSOR_M = 0.004
_GRADIENT_UNIT_M = 0.1


@dataclass(frozen=True, eq=False)
class HelmetFields:
    """Field patterns as (field channels, k), with zeros in the rows that have no position."""

    harmonics: Array
    """Three uniform fields and five gradients, on primaries and references alike."""
    chest: Array
    """Magnetic dipoles about the heart, on the primaries."""
    lead_field: Array | None
    """The user's, or of dipoles in shells below the sensors. None if no head can be placed."""


class Helmet:
    """An array's geometry, as far as the layout and the user's head model give it."""

    def __init__(self, layout: Layout, head: Head) -> None:
        rows = layout.field_rows
        self.primary, self.placed = layout.primary_fields(), layout.placed[rows]
        self.orientations = np.where(self.placed[:, None], layout.orientations[rows], 0)
        """(field channels, 3), as the layout states them."""
        self._given, self._sphere = head.lead_field, find_sphere(layout, head)
        self._radius_m = head.radius_m
        self._positions = np.where(self.placed[:, None], layout.positions[rows], 0)
        self._sites = self._positions[self.placed & self.primary]
        self.modelled = self.placed & (self._sphere is not None)
        """(field channels,) of bool: those for which the brain's field is known."""
        if self._given is not None:
            self.modelled = np.isfinite(self._given.sum(axis=1))
        middle = self._sites.mean(axis=0) if len(self._sites) else 0
        self.vector_harmonics = _vector_harmonics(self._positions - middle)
        """(field channels, 3, 8): the field vector of each harmonic at each channel."""

    @property
    def has_head(self) -> bool:
        return bool((self.modelled & self.primary).any())

    @property
    def predictable(self) -> Array:
        """(field channels,) of bool: all but the primaries that the head model leaves out."""
        return self.modelled | ~self.primary | (not self.has_head)

    def sensors(self) -> Array:
        """(sensors, axes): the channels of each sensor, filled up with -1."""
        apart = scipy.spatial.distance.cdist(self._positions, self._positions)
        same = (apart < _SAME_SENSOR_M) & np.outer(self.placed, self.placed)
        first = (same | np.eye(len(same), dtype=bool)).argmax(axis=1)
        groups = [np.flatnonzero(first == at)[:3] for at in np.unique(first)]
        width = max(map(len, groups))
        return np.array([np.pad(g, (0, width - len(g)), constant_values=-1) for g in groups])

    def fields(self, axes: Array | None = None) -> HelmetFields:
        """For channels with these (field channels, 3) axes, whose length is their gain."""
        axes = self.orientations if axes is None else axes
        harmonics = np.einsum("ca,cak->ck", axes, self.vector_harmonics)
        chest, lead = np.zeros((len(axes), 0)), None
        if self._sphere:
            chest = self._chest(self._sphere, axes, harmonics)
        if self._given is not None:
            along = np.where(self.placed, (axes * self.orientations).sum(axis=1), 1)
            lead = np.nan_to_num(self._given) * along[:, None]
        elif self._sphere:
            lead = self._shells(self._sphere, axes)
        return HelmetFields(harmonics, chest, lead if lead is not None and lead.any() else None)

    def _crown(self, sphere: Sphere) -> Array:
        mean = _unit(self._sites - sphere.origin).mean(axis=0)
        return _unit(mean) if np.linalg.norm(mean) > 1e-3 else np.array([0.0, 0.0, 1.0])

    def _chest(self, sphere: Sphere, axes: Array, harmonics: Array) -> Array:
        """The leading patterns of the chest's dipoles, beyond the harmonics."""
        places = np.array(list(product((-1, 0, 1), repeat=3))) * _CHEST_SPREAD_M
        offset = self._positions[:, None] - (
            sphere.origin - _CHEST_M * self._crown(sphere) + places
        )
        along = (_unit(offset) * axes[:, None]).sum(axis=2, keepdims=True)
        reach = np.linalg.norm(offset, axis=2, keepdims=True)
        fields = ((3 * along * _unit(offset) - axes[:, None]) / reach**3).reshape(len(axes), -1)
        fields, smooth = fields * self.primary[:, None], harmonics * self.primary[:, None]
        fields -= smooth @ np.linalg.lstsq(smooth, fields)[0]
        return np.linalg.svd(fields, full_matrices=False)[0][:, :_CHEST_PATTERNS]

    def _shells(self, sphere: Sphere, axes: Array) -> Array:
        """Dipoles in shells that follow the array's shape, in four directions at each place."""
        directions = _cap(_PLACES_IN_A_SHELL, np.radians(125), self._crown(sphere))
        sites = self._sites - sphere.origin
        nearness = np.exp(20 * (directions @ _unit(sites).T - 1))
        reach = nearness @ np.linalg.norm(sites, axis=1) / nearness.sum(axis=1)
        if self._radius_m:
            reach = np.minimum(reach, self._radius_m + 0.01)
        depths = np.array(_SHELLS_M)[:, None] * np.minimum(1, reach / _ADULT_M)
        places = (directions * (reach - depths)[..., None]).reshape(-1, 3)
        gain = np.zeros((len(axes), len(places), 3))
        gain[self.placed] = lead_field(
            self._positions[self.placed], axes[self.placed], sphere.origin, sphere.origin + places
        )
        east, north = (np.einsum("cpx,px->cp", gain, t) for t in tangents(places))
        return np.hstack((east, north, (east + north) / 2**0.5, (east - north) / 2**0.5))


def tangents(vectors: Array) -> tuple[Array, Array]:
    """Two unit vectors at right angles to each of (n, 3), and to each other."""
    first = _unit(np.cross(vectors, np.eye(3)[np.abs(vectors).argmin(axis=1)]))
    return first, np.cross(_unit(vectors), first)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _cap(count: int, widest: float, pole: Array) -> Array:
    """Directions on a Fibonacci lattice, within an angle of the pole."""
    index = np.arange(count) + 0.5
    height, azimuth = 1 - (1 - np.cos(widest)) * index / count, index * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    local = np.column_stack((ring * np.cos(azimuth), ring * np.sin(azimuth), height))
    return local @ np.vstack((*tangents(pole[None]), pole))


def _vector_harmonics(positions: Array) -> Array:
    gradients = np.zeros((5, 3, 3))
    for at, (i, j) in enumerate(((0, 1), (0, 2), (1, 2))):
        gradients[at, i, j] = gradients[at, j, i] = 1
    gradients[3], gradients[4] = np.diag([1, -1, 0]), np.diag([-1, -1, 2]) / np.sqrt(3)
    sloped = np.einsum("kij,cj->cik", gradients, positions / _GRADIENT_UNIT_M)
    return np.concatenate((np.broadcast_to(np.eye(3), (len(positions), 3, 3)), sloped), axis=2)
