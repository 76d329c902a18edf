"""Closed-form lead fields, kept apart from those of the stages that they put to the test."""

from collections.abc import Callable

import numpy as np

from ...core.block import Array

Field = Callable[[Array, Array], Array]
"""Maps the points and axes of sensors to (channels, sources), in tesla."""

_MU0_OVER_4PI = 1e-7


def normalize(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def random_directions(rng: np.random.Generator, count: int) -> Array:
    """(count, 3) unit vectors, uniform over the sphere."""
    return normalize(rng.standard_normal((count, 3)))


def sunflower(count: int, min_height: float = -1.0) -> Array:
    """(count, 3) evenly spread unit vectors, in a spiral from the vertex down to `min_height`."""
    index = np.arange(count)
    height = 1 - (1 - min_height) * (index + 0.5) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    return np.column_stack((ring * np.cos(azimuth), ring * np.sin(azimuth), height))


def magnetic_dipoles(points: Array, axes: Array, positions: Array, moments: Array) -> Array:
    """(points, dipoles) in tesla along `axes`, for moments in A·m²."""
    offset = points[:, None] - positions
    distance = np.linalg.norm(offset, axis=2)
    along = _dot(offset, moments) * _dot(offset, axes[:, None])
    return _MU0_OVER_4PI * (3 * along / distance**5 - axes @ moments.T / distance**3)


def current_dipoles(points: Array, axes: Array, positions: Array, moments: Array) -> Array:
    """(points, dipoles) in tesla along `axes`, for moments in A·m in a sphere about the origin.

    Outside the sphere the field is the gradient of Sarvas's scalar potential. A complex step along
    each axis takes that derivative to full precision.

    References
    ----------
    Sarvas (1987), Basic mathematical and electromagnetic concepts of the biomagnetic inverse
    problem. Phys. Med. Biol. 32, 11-22. doi:10.1088/0031-9155/32/1/004
    """
    step = 1e-20
    r = (points + 1j * step * axes)[:, None]
    a = r - positions
    a_length, r_length = np.sqrt(_dot(a, a)), np.sqrt(_dot(r, r))
    f = a_length * (r_length * a_length + _dot(r, a))
    return _MU0_OVER_4PI * (_dot(np.cross(moments, positions), r) / f).imag / step


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)
