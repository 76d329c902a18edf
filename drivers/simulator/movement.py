"""A head that moves, with its sensors, through the static field and the room's fields."""

import numpy as np

from ...core.block import Array
from ...core.layout import Channel
from .fields import random_directions
from .sources import Dipoles, Seeds
from .time_courses import ShapedNoise

POSE_CHANNELS = [
    *(Channel(f"pose_{axis}", "aux", "m") for axis in "xyz"),
    *(Channel(f"pose_r{axis}", "aux", "rad") for axis in "xyz"),
]
_POSE_STD = np.repeat((0.005, np.radians(2)), 3)[:, None]
_FIELD_T, _GRADIENT_T_PER_M = 1e-9, 2e-9


class Movement:
    """Random head movement, and the artefact that it causes.

    The pose is a translation of the head's centre in metres, and a rotation vector about that
    centre in radians. The static field is treated exactly, and the room's to first order.
    """

    def __init__(
        self, room: list[Dipoles], points: Array, axes: Array, rate: float, seeds: Seeds
    ) -> None:
        rng = seeds.fixed("static field")
        self._field = _FIELD_T * random_directions(rng, 1)[0]
        gradient = rng.standard_normal((3, 3))
        # Free of curl and of divergence.
        gradient += gradient.T - 2 / 3 * np.trace(gradient) * np.eye(3)
        self._gradient = gradient * _GRADIENT_T_PER_M / np.linalg.norm(gradient, 2)
        self._static = np.hstack((axes, (axes[:, :, None] * points[:, None]).reshape(-1, 9)))
        self._jacobian = _jacobian(room, points, axes)
        self._sway = ShapedNoise(seeds.varying("pose"), 6, rate, _sway_spectrum, frame_s=16)

    def pose(self, times: Array) -> Array:
        """(6, samples), in the order of `POSE_CHANNELS`."""
        return _POSE_STD * self._sway(times)

    def field(self, pose: Array, room_time_courses: Array) -> Array:
        """(samples, channels): what the sensors see beyond what they would at rest."""
        rotation = rotations(pose[3:].T)
        uniform = np.einsum("nij,ni->nj", rotation, self._field + pose[:3].T @ self._gradient)
        gradient = rotation.transpose(0, 2, 1) @ self._gradient @ rotation
        change = np.hstack((uniform - self._field, (gradient - self._gradient).reshape(-1, 9)))
        modulated = (pose[:, None] * room_time_courses).reshape(-1, pose.shape[1])
        return change @ self._static.T + modulated.T @ self._jacobian.T


def rotations(vectors: Array) -> Array:
    """(n, 3, 3) matrices for (n, 3) rotation vectors in radians."""
    # Imported here: it takes half a second, and every command that reads a configuration imports
    # the simulator.
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(vectors).as_matrix()


def _jacobian(room: list[Dipoles], points: Array, axes: Array) -> Array:
    """(channels, 6 × sources): the derivative of the room's patterns by each part of the pose."""

    def patterns(pose: Array) -> Array:
        rotation = rotations(pose[None, 3:])[0]
        return np.hstack([s.field(points @ rotation.T + pose[:3], axes @ rotation.T) for s in room])

    step = 1e-4
    return np.hstack([patterns(pose) - patterns(-pose) for pose in step * np.eye(6)]) / (2 * step)


def _sway_spectrum(hz: Array) -> Array:
    return 1 / ((1 + (hz / 0.3) ** 2) * (1 + (hz / 3) ** 2))
