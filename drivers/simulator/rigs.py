"""The nominal geometry of the simulated sensor arrays."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.block import Array
from ...core.layout import Channel, Layout, Vector
from .fields import normalize, sunflower
from .head import ShapedHead, SphericalHead

CENTRE_M: Vector = (0.003, 0.012, 0.041)
"""The centre of the head in the layout's frame. The stages have to find it for themselves."""
LIMIT_T = 5e-9
_STANDOFF_M = 0.007
# No helmet fits everywhere: a worn one adds up to this much.
_MAX_GAP_M = 0.004
_ADULT_M = 0.09
# The papers' phantom, which is also the size of a small child's head.
_SMALL_M = 0.065


@dataclass(frozen=True, eq=False)
class Rig:
    """A sensor array's field channels, with the primaries first.

    `points` and `axes` are (channels, 3): positions in metres from the centre of the head, and unit
    sensitive axes. The first `on_helmet` channels go with the helmet; the rest stand in the room.
    """

    names: tuple[str, ...]
    points: Array
    axes: Array
    primaries: int
    on_helmet: int
    rate: float
    head: SphericalHead

    @property
    def scalp_m(self) -> float:
        """The head's radius, or its mean radius if it is no sphere."""
        return self.head.radius_m

    @property
    def sensors(self) -> Array:
        """(channels,): a number from 0 up, which the channels of one sensor share."""
        moved_on = np.diff(self.points, axis=0).any(axis=1)
        return np.concatenate(([0], np.cumsum(moved_on)))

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
        landmarks = self.head.scalp(np.array([(0.0, 1.0, 0.0), (-1.0, 0.0, 0.0), (1.0, 0.0, 0.0)]))
        nasion, lpa, rpa = ((x, y, z) for x, y, z in landmarks.tolist())
        fiducials = {"nasion": nasion, "lpa": lpa, "rpa": rpa}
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


def on_shaped_head(rig: Rig) -> Rig:
    """The same rig on a `ShapedHead`, with each primary square to the scalp."""
    head, rows = ShapedHead(rig.scalp_m), slice(rig.primaries)
    radial = normalize(rig.points[rows])
    normals = head.normals(radial)
    gaps = np.random.default_rng(0).uniform(0, _MAX_GAP_M, (len(rig.names), 1))[rig.sensors[rows]]
    points, axes = rig.points.copy(), rig.axes.copy()
    points[rows] = head.scalp(radial) + (_STANDOFF_M + gaps) * normals
    # Two reflections make the least rotation that takes the radius to the normal.
    for mirror in (normalize(radial + normals), normals):
        axes[rows] -= 2 * mirror * (axes[rows] * mirror).sum(axis=1, keepdims=True)
    return replace(rig, points=points, axes=axes, head=head)


def _paper() -> Rig:
    """Seven radial sensors, and three orthogonal references in a second layer of the helmet."""
    radial = sunflower(7, min_height=0.7)
    azimuth = 2 * np.pi * np.arange(3) / 3
    outer = 0.12 * normalize(np.column_stack((np.cos(azimuth), np.sin(azimuth), np.full(3, 2.0))))
    return Rig(
        names=(*(f"S{n:02}-Z" for n in range(1, 8)), "R1-X", "R2-Y", "R3-Z"),
        points=np.vstack(((_SMALL_M + _STANDOFF_M) * radial, outer)),
        axes=np.vstack((radial, np.eye(3))),
        primaries=7,
        on_helmet=10,
        rate=500.0,
        head=SphericalHead(_SMALL_M),
    )


def _helmet(sensors: int, letters: str, min_height: float = 0.1, references: bool = False) -> Rig:
    """Z is radial; Y and X are tangential. Two dual-axis references stand off, one on each side."""
    radial = sunflower(sensors, min_height)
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
    return Rig(tuple(names), points, axes, primaries, primaries, 1000.0, SphericalHead(_ADULT_M))
