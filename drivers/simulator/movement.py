"""A head that moves, with its sensors, through the static field and the room's fields."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.layout import Channel
from .fields import random_directions
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds
from .time_courses import ShapedNoise

POSE_CHANNELS = [
    *(Channel(f"pose_{axis}", "aux", "m") for axis in "xyz"),
    *(Channel(f"pose_r{axis}", "aux", "rad") for axis in "xyz"),
]
# RMS translation for each degree of RMS turn. A worn helmet at 10° roams over 20 cm, as published.
_SWAY_M_PER_DEG, _WORN_SWAY_M_PER_DEG = 0.0025, 0.004
_GRADIENT_PER_M = 2.0
# From the stand to the head. Assumed, as the usual difference between a helmet's two places.
_SEAT_TURN_DEG, _SEAT_SHIFT_M = 25.0, 0.12


@dataclass(frozen=True, eq=False)
class Seat:
    """The resting pose of the head, as the rotation and shift from its frame to the room's."""

    rotation: Array
    shift_m: Array

    @classmethod
    def off_stand(cls, seeds: Seeds) -> "Seat":
        axis, direction = random_directions(seeds.fixed("seat"), 2)
        return cls(rotations(np.radians(_SEAT_TURN_DEG) * axis[None])[0], _SEAT_SHIFT_M * direction)

    def view(self, source: Dipoles) -> Dipoles:
        """A source in the room, for sensors that are given in the head's frame."""

        def field(points: Array, axes: Array) -> Array:
            return source.field(points @ self.rotation.T + self.shift_m, axes @ self.rotation.T)

        return Dipoles(field, source.time_course)

    def sensors(self, points: Array, axes: Array, worn: Array) -> tuple[Array, Array]:
        """Points and axes in the head's frame, where only the `worn` rows left the stand."""
        return (
            np.where(worn[:, None], points, (points - self.shift_m) @ self.rotation),
            np.where(worn[:, None], axes, axes @ self.rotation),
        )


class Movement:
    """Random head movement, and the artefact that it causes.

    The pose is a translation of the head's centre in metres, and a rotation vector about that
    centre in radians. The static field is treated exactly, and the room's to first order.
    """

    def __init__(
        self,
        settings: SimulatorSettings,
        room: list[Dipoles],
        points: Array,
        axes: Array,
        rate: float,
        seeds: Seeds,
    ) -> None:
        """A sensor that does not move is given an axis of zeros."""
        rng, remnant_t = seeds.fixed("static field"), 1e-9 * settings.remnant_nt
        self._field = remnant_t * random_directions(rng, 1)[0]
        gradient = rng.standard_normal((3, 3))
        # Free of curl and of divergence.
        gradient += gradient.T - 2 / 3 * np.trace(gradient) * np.eye(3)
        self._gradient = gradient * (_GRADIENT_PER_M * remnant_t) / np.linalg.norm(gradient, 2)
        self._static = np.hstack((axes, (axes[:, :, None] * points[:, None]).reshape(-1, 9)))
        self._jacobian = _jacobian(room, points, axes)
        turn_deg = settings.effective("turn_deg")
        sway_m = turn_deg * (_WORN_SWAY_M_PER_DEG if settings.worn else _SWAY_M_PER_DEG)
        self._pose_std = np.repeat((sway_m, np.radians(turn_deg)), 3)[:, None]
        spectrum = _worn_sway_spectrum if settings.worn else _sway_spectrum
        self._sway = ShapedNoise(seeds.varying("pose"), 6, rate, spectrum, frame_s=16)

    def pose(self, times: Array) -> Array:
        """(6, samples), in the order of `POSE_CHANNELS`."""
        return self._pose_std * self._sway(times)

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


def _worn_sway_spectrum(hz: Array) -> Array:
    """A published spectrum of a moving subject falls 18-fold from 3 to 10 Hz."""
    return (1 + (hz / 0.5) ** 2) ** -1.2
