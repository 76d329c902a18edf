"""Small coils: on the head, with the points that a digitiser took, or in a disc above it."""

from dataclasses import replace

import numpy as np

from ...core.block import Array
from ...core.frames import FIDUCIALS, Vector, as_transform, as_vector, head_frame, transformed
from ...core.layout import Channel, Layout
from ...formats.tables.coils import ListedCoil
from .fields import magnetic_dipoles, normalize, random_directions, sunflower
from .movement import rotations
from .rigs import CENTRE_M, Rig
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds
from .time_courses import gate

HALO_CHANNELS = [Channel("A8", "aux", "V"), Channel("A16", "aux", "V")]
"""A pulse at the start of each coil's turn, and the drive."""

# All assumed: how the head sits in the helmet, and what a stylus achieves on each axis.
_HEAD_TILT_DEG, _DIGITISER_M = 6.0, 0.0005
_LANDMARKS = normalize(np.array([(0, 1, -0.4), (-1, 0, -0.45), (1, 0, -0.45)]))
_HEAD_COIL_AM2, _HEAD_COIL_HEIGHT_M = 5e-9, 0.0015
_TOGETHER_HZ, _IN_TURN_HZ, _HEAD_TURN_S = (19.0, 26.0, 37.0, 43.0), 33.0, 2.0
_SHAPE_POINTS = 120
# QuSpin's figures for the HALO, as SPM has them. Four dipoles on this radius have the second moment
# of its windings, which lie between 3.68 and 10.94 mm.
_HALO_AM2_PER_V, _HALO_HZ, _HALO_ON_S, _WINDING_M = 23.16e-6, 10.0, 1.0, 0.0061
# Assumed: its drive, the pause between turns, its height over the scalp, and how well it is made.
_HALO_V, _HALO_PAUSE_S, _HALO_HEIGHT_M = 0.05, 0.1, 0.07
_HALO_MOMENT_ERROR, _HALO_POSITION_ERROR_M = 0.005, 0.0001


class HeadCoils:
    """Coils on a head that does not sit quite as the helmet's frame would have it."""

    def __init__(self, settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> None:
        in_turn, rng = settings.coils == "in_turn", seeds.fixed("head coils")
        frequencies = np.array(settings.coils_hz or (_IN_TURN_HZ if in_turn else _TOGETHER_HZ))
        count = frequencies.size if frequencies.size > 1 else len(_TOGETHER_HZ)
        azimuths = 2 * np.pi * (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count
        heights = rng.uniform(0.35, 0.75, count)
        across = np.sqrt(1 - heights**2)
        directions = np.column_stack(
            (across * np.cos(azimuths), across * np.sin(azimuths), heights)
        )
        normals = rig.head.normals(directions)
        positions = rig.head.scalp(directions) + _HEAD_COIL_HEIGHT_M * normals

        def drive(times: Array) -> Array:
            waves = np.sin(2 * np.pi * np.resize(frequencies, (count, 1)) * times)
            turn = times // _HEAD_TURN_S % count
            return waves * (turn == np.arange(count)[:, None]) if in_turn else waves

        moments = _HEAD_COIL_AM2 * normals * rng.uniform(0.8, 1.2, (count, 1))
        self.source = Dipoles.magnetic(positions, moments, gate(settings.coils_on, drive))
        tilt = rotations(np.radians(_HEAD_TILT_DEG) * random_directions(rng, 1))[0]
        landmarks = rig.head.scalp(_LANDMARKS @ tilt.T)
        shape = rig.head.scalp(sunflower(_SHAPE_POINTS, -0.3) @ tilt.T)
        points = np.vstack((landmarks, positions, shape)) + CENTRE_M
        measured = points + seeds.fixed("digitiser").normal(0, _DIGITISER_M, points.shape)
        to_head = head_frame(*measured[:3])
        assert to_head is not None
        self.truth = _head(points, count, to_head)
        """In the frame of the layout. As in MNE, the digitised fiducials define the head's."""
        self.digitised = _head(transformed(to_head, measured), count, np.eye(4))
        """The points in the head's own frame, as a file has them before co-registration."""


class Halo:
    """QuSpin's disc of 16 coils, which take turns above the helmet."""

    def __init__(self, settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> None:
        rng = seeds.fixed("halo")
        outer = 0.12 * np.exp(1j * np.radians(60 - 30 * np.arange(12)))
        inner = 0.0635 * np.exp(1j * np.radians((90, 0, 210, 330))) * (1, 0, 1, 1)
        flat = np.concatenate((outer, inner))[:, None] + _WINDING_M * 1j ** np.arange(4)
        in_disc = np.stack((flat.real, flat.imag, np.zeros(flat.shape)), axis=-1)
        tilt, spin = rotations(np.array([(*rng.normal(0, 0.04, 2), 0), (0, 0, rng.uniform(0, 6))]))
        positions = (in_disc + np.array((0, 0, rig.scalp_m + _HALO_HEIGHT_M))) @ (tilt @ spin).T
        centres = positions.mean(axis=1) + CENTRE_M
        positions += rng.normal(0, _HALO_POSITION_ERROR_M, (16, 1, 3))
        strengths = _HALO_AM2_PER_V * rng.normal(1, _HALO_MOMENT_ERROR, 16)

        def field(points: Array, axes: Array) -> Array:
            parts = magnetic_dipoles(
                points, axes, positions.reshape(-1, 3), np.tile(tilt[:, 2], (64, 1))
            )
            return parts.reshape(-1, 16, 4).mean(axis=2) * strengths

        moment = as_vector(_HALO_AM2_PER_V * tilt[:, 2])
        self.listed = [ListedCoil(as_vector(at), moment, _HALO_HZ, "A16") for at in centres]
        """The coils as their maker states them, in the frame of the layout."""
        self._span = settings.coils_on
        self.source = Dipoles(field, self._drives)

    def lines(self, times: Array) -> list[Array]:
        """The values of `HALO_CHANNELS`."""
        since_s = self._turns(times)[1]
        return [5.0 * ((since_s >= 0) & (since_s < 0.02)), self._drives(times).sum(axis=0)]

    def _turns(self, times: Array) -> tuple[Array, Array]:
        """Whose turn it is, and for how long it has been on: negative during a pause."""
        turn, since_s = np.divmod(times - self._span.start_s + 1e-9, _HALO_PAUSE_S + _HALO_ON_S)
        running = (times >= self._span.start_s) & (times < self._span.end_s)
        return turn % 16, np.where(running, since_s - _HALO_PAUSE_S, -1)

    def _drives(self, times: Array) -> Array:
        coil, since_s = self._turns(times)
        wave = _HALO_V * np.sin(2 * np.pi * _HALO_HZ * since_s) * (since_s >= 0)
        return wave * (coil == np.arange(16)[:, None])


def misplaced(rig: Rig, settings: SimulatorSettings, seeds: Seeds) -> Rig:
    """The rig with each sensor shifted and turned as a whole, in a direction of its own."""
    if not (settings.misplaced_mm or settings.misplaced_deg):
        return rig
    shifts, turns = (
        random_directions(seeds.fixed(part), rig.sensors[-1] + 1)[rig.sensors]
        for part in ("sensor shifts", "sensor turns")
    )
    turned = rotations(np.radians(settings.misplaced_deg) * turns) @ rig.axes[:, :, None]
    points = rig.points + 1e-3 * settings.misplaced_mm * shifts
    return replace(rig, points=points, axes=turned[:, :, 0])


def _head(points: Array, coils: int, device_to_head: Array) -> Layout:
    """From the fiducials, the coils and the shape, in that order."""
    vectors = tuple(map(as_vector, points))
    fiducials: dict[str, Vector] = dict(zip(FIDUCIALS, vectors[:3], strict=True))
    rest = vectors[3:]
    return Layout((), fiducials, as_transform(device_to_head), rest[:coils], rest[coils:])
