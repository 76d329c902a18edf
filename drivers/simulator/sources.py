"""Groups of dipoles with their time courses, and the seeds that they are drawn from."""

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.block import Array
from .fields import Field, magnetic_dipoles
from .rigs import Rig
from .time_courses import TimeCourse


@dataclass(frozen=True)
class Dipoles:
    """A group of dipoles of one kind: their lead field and their time courses."""

    field: Field
    """For a time course of 1."""
    time_course: TimeCourse

    @classmethod
    def magnetic(cls, positions: Array, moments: Array, time_course: TimeCourse) -> "Dipoles":
        return cls(partial(magnetic_dipoles, positions=positions, moments=moments), time_course)


def mean_square_field(rig: Rig, positions: Array, moments: Array) -> Array:
    """(dipoles, 1) in T²: each magnetic dipole's squared field, averaged over the primaries."""
    lead_field = magnetic_dipoles(rig.points, rig.axes, positions, moments)[: rig.primaries]
    return (lead_field**2).mean(axis=0)[:, None]


@dataclass(frozen=True)
class Seeds:
    """A random generator for each part by name, so that adding one part changes no other."""

    room: int
    seed: int

    def fixed(self, part: str) -> np.random.Generator:
        """For what every run in this room shares."""
        return np.random.default_rng([0, zlib.crc32(part.encode()), self.room])

    def varying(self, part: str) -> np.random.Generator:
        """For what differs from one recording to the next."""
        return np.random.default_rng([1, zlib.crc32(part.encode()), self.room, self.seed])
