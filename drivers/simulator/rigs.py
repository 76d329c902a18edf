"""The nominal geometry of the simulated sensor arrays."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.layout import Channel, Layout, Vector
from .fields import normalize

CENTRE_M: Vector = (0.003, 0.012, 0.041)
"""The centre of the head in the layout's frame. The stages have to find it for themselves."""
LIMIT_T = 5e-9
_STANDOFF_M = 0.007
_ADULT_M = 0.09
# The papers' phantom, which is also the size of a small child's head.
_SMALL_M = 0.065


@dataclass(frozen=True, eq=False)
class Rig:
    """A sensor array's field channels, with the primaries first.

    `points` and `axes` are (channels, 3): positions in metres from the centre of the head, and unit
    sensitive axes. `scalp_m` is the head's radius.
    """

    names: tuple[str, ...]
    points: Array
    axes: Array
    primaries: int
    rate: float
    scalp_m: float

    def layout(self, others: list[Channel]) -> Layout:
        channels = [
            Channel(
                name,
                "primary" if row < self.primaries else "reference",
                position=tuple((self.points[row] + CENTRE_M).tolist()),
                orientation=tuple(self.axes[row].tolist()),
                limit=LIMIT_T,
            )
            for row, name in enumerate(self.names)
        ]
        r = self.scalp_m
        fiducials = {"nasion": (0.0, r, 0.0), "lpa": (-r, 0.0, 0.0), "rpa": (r, 0.0, 0.0)}
        return Layout((*channels, *others), fiducials, tuple(map(tuple, np.eye(4).tolist())))


def build_rig(name: str) -> Rig:
    match name.split(":"):
        case ["paper"]:
            return _paper()
        case ["card32"]:
            return _helmet(14, "ZY", min_height=0.55, references=True)
        case ["wholehead"]:
            return _helmet(43, "ZY", references=True)
        case ["dual", sensors]:
            return _helmet(int(sensors), "ZY")
        case [_, sensors]:
            return _helmet(int(sensors), "ZYX")
    raise ValueError(name)


def _paper() -> Rig:
    """Seven radial sensors, and three orthogonal references in a second layer of the helmet."""
    radial = _cap(7, min_height=0.7)
    azimuth = 2 * np.pi * np.arange(3) / 3
    outer = 0.12 * normalize(np.column_stack((np.cos(azimuth), np.sin(azimuth), np.full(3, 2.0))))
    return Rig(
        names=(*(f"S{n:02}-Z" for n in range(1, 8)), "R1-X", "R2-Y", "R3-Z"),
        points=np.vstack(((_SMALL_M + _STANDOFF_M) * radial, outer)),
        axes=np.vstack((radial, np.eye(3))),
        primaries=7,
        rate=500.0,
        scalp_m=_SMALL_M,
    )


def _helmet(sensors: int, letters: str, min_height: float = 0.1, references: bool = False) -> Rig:
    """Z is radial; Y and X are tangential. Two dual-axis references stand off, one on each side."""
    radial = _cap(sensors, min_height)
    around = normalize(np.cross((0.0, 0.0, 1.0), radial))
    # Sensors sit in their slots at all angles, so the tangential axes see every uniform field.
    twist = np.arange(sensors)[:, None]
    first = np.cos(twist) * around + np.sin(twist) * np.cross(radial, around)
    axes = np.stack((radial, first, np.cross(first, radial)), axis=1)[:, : len(letters)]
    axes = axes.reshape(-1, 3)
    points = np.repeat((_ADULT_M + _STANDOFF_M) * radial, len(letters), axis=0)
    names = [f"S{n + 1:02}-{letter}" for n in range(sensors) for letter in letters]
    primaries = len(names)
    if references:
        names += ["R1-Z", "R1-Y", "R2-Z", "R2-X"]
        sites = 0.25 * normalize(np.array([(-1.0, 0.0, 0.3), (1.0, 0.0, 0.3)]))
        points = np.vstack((points, np.repeat(sites, 2, axis=0)))
        axes = np.vstack((axes, np.eye(3)[[2, 1, 2, 0]]))
    return Rig(tuple(names), points, axes, primaries, 1000.0, _ADULT_M)


def _cap(count: int, min_height: float) -> Array:
    """(count, 3) directions in a sunflower spiral, from the vertex down to the height `lowest`."""
    index = np.arange(count)
    height = 1 - (1 - min_height) * (index + 0.5) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    return np.column_stack((ring * np.cos(azimuth), ring * np.sin(azimuth), height))
