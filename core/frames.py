"""Coordinate frames: rigid transforms as 4 × 4 matrices, on points in metres."""

from typing import Any

import numpy as np

from .block import Array

Vector = tuple[float, float, float]
Transform = tuple[tuple[float, ...], ...]
"""A 4 × 4 matrix as plain values, row by row."""

FIDUCIALS = ("nasion", "lpa", "rpa")


def as_vector(values: Any) -> Vector:
    x, y, z = map(float, values)
    return x, y, z


def as_transform(matrix: Any) -> Transform:
    return tuple(tuple(map(float, row)) for row in matrix)


def rigid(rotation: Array, shift: Array) -> Array:
    """The transform x → rotation·x + shift."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, shift
    return matrix


def require_rigid(rows: Any) -> Any:
    """Return a user's transform, or None, as it is; raise `ValueError` unless it is rigid."""
    if rows is None:
        return None
    rotation = np.array(rows)[:3, :3]
    # The tolerance admits entries that were rounded to three decimals.
    orthogonal = np.allclose(rotation @ rotation.T, np.eye(3), atol=5e-3)
    if orthogonal and np.linalg.det(rotation) < 0:
        raise ValueError("This is not a rotation but a mirror image. Negate one axis.")
    if not orthogonal or tuple(rows[3]) != (0, 0, 0, 1):
        raise ValueError(
            "This is not a rotation and a shift. Give four rows, with the shift in the "
            "last column and [0, 0, 0, 1] as the last row."
        )
    return rows


def transformed(matrix: Array, points: Any) -> Array:
    """(points, 3) in the frame that `matrix` leads to."""
    return np.reshape(points, (-1, 3)) @ matrix[:3, :3].T + matrix[:3, 3]


def head_frame(nasion: Any, lpa: Any, rpa: Any) -> Array | None:
    """The transform to MNE's head frame, or None if the fiducials lie on one line.

    x runs from the left ear to the right one, y through the nasion, and z upwards.
    """
    nasion, lpa, rpa = (np.asarray(point, dtype=float) for point in (nasion, lpa, rpa))
    up = np.cross(rpa - lpa, nasion - lpa)
    if not np.linalg.norm(up) > 0:
        return None
    right, up = (rpa - lpa) / np.linalg.norm(rpa - lpa), up / np.linalg.norm(up)
    rotation = np.array((right, np.cross(up, right), up))
    return rigid(rotation, -rotation @ (lpa + (nasion - lpa) @ right * right))


def fit_rigid(source: Array, target: Array) -> Array:
    """The rotation and shift that bring (points, 3) nearest to their targets, by least squares.

    References
    ----------
    Kabsch (1976). A solution for the best rotation to relate two sets of vectors. Acta Cryst. A32,
    922-923. doi:10.1107/S0567739476001873
    """
    start, end = source.mean(axis=0), target.mean(axis=0)
    left, _, right = np.linalg.svd((target - end).T @ (source - start))
    rotation = left * (1, 1, np.linalg.det(left @ right)) @ right
    return rigid(rotation, end - rotation @ start)
