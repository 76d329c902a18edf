"""The head as a conducting sphere, and the fields of sources inside and outside it.

The lengths here were chosen by judgement, from the sizes of heads, helmets and shielded rooms.

References
----------
Sarvas (1987). Basic mathematical and electromagnetic concepts of the biomagnetic inverse problem.
Phys. Med. Biol. 32, 11-22. doi:10.1088/0031-9155/32/1/004
"""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.errors import listing
from ...core.layout import Layout, Vector

# From the scalp to the nearest sensor's cell.
_STANDOFF_M = 0.007
# Of a helmet: the least and the most, from a newborn's to a rigid adult one, and a usual radius.
_RADII_M, _USUAL_RADIUS_M = (0.05, 0.13), 0.095
_MIN_SITES = 4


@dataclass(frozen=True, eq=False)
class Head:
    """The head model that the user gave. What is left out is fitted to the sensors."""

    origin_m: Vector | None = None
    radius_m: float | None = None
    lead_field: Array | None = None
    """(field channels, sources) from the user's forward model; NaN in rows that it lacks."""
    sources: Array | None = None
    """(sources, 3): the position of each column of `lead_field`, in the frame of the sensors."""


@dataclass(frozen=True, eq=False)
class Sphere:
    """A spherical head, in the frame of the sensors."""

    origin: Array
    radius: float
    """Of the scalp, in metres."""


def find_sphere(layout: Layout, head: Head) -> Sphere | None:
    """The user's sphere, or one fitted to the primaries; None if too few have a position."""
    positions = layout.positions[layout.field_rows[layout.primary_fields(placed=True)]]
    if not len(positions):
        return None
    if head.origin_m is not None:
        origin = np.array(head.origin_m)
    elif (origin := _fit_centre(np.unique(positions.round(4), axis=0))) is None:
        return None
    nearest = np.linalg.norm(positions - origin, axis=1).min()
    radius = head.radius_m or float(nearest - _STANDOFF_M)
    return Sphere(origin, radius) if 0.04 < radius < nearest + _STANDOFF_M else None


def needs_head(layout: Layout) -> str:
    """What to do about an array to which no head can be fitted, for a message."""
    primaries = layout.rows("primary")
    placed = primaries[layout.placed[primaries]]
    if not len(placed):
        return (
            "No sensor has a position: give them with --layout, or `layout` in the configuration."
        )
    sites = len(np.unique(layout.positions[placed].round(4), axis=0))
    if sites >= _MIN_SITES:
        return "No head fits inside the sensors: check their positions, or set head.origin_m."
    unplaced = [layout.names[row] for row in primaries if not layout.placed[row]]
    missing = f" The layout lacks {listing(unplaced)}." if unplaced else ""
    return (
        f"A head is fitted to {_MIN_SITES} or more placed sensors, and there are {sites}.{missing} "
        "Place more, or set head.origin_m."
    )


def _fit_centre(sites: Array) -> Array | None:
    """Fit a sphere to sensor sites. A patch too flat to fix its radius gets that of a head."""
    if len(sites) < _MIN_SITES:
        return None
    design = np.column_stack((2 * sites, np.ones(len(sites))))
    solution, _, rank, _ = np.linalg.lstsq(design, (sites**2).sum(axis=1), rcond=1e-6)
    centre, middle = solution[:3], sites.mean(axis=0)
    radius = np.linalg.norm(sites - centre, axis=1).mean()
    if rank == 4 and _RADII_M[0] < radius < _RADII_M[1]:
        return centre
    if np.linalg.norm(sites - middle, axis=1).max() > _RADII_M[1]:
        return None
    normal = np.linalg.svd(sites - middle)[2][-1]
    # The head lies on the hollow side of the patch, or else towards the frame's origin.
    inward = centre - middle if rank == 4 else -middle
    if abs(inward @ normal) < 1e-3:
        return None
    return middle + _USUAL_RADIUS_M * np.sign(inward @ normal) * normal


def source_grid(sphere: Sphere, spacing_m: float = 0.012) -> Array:
    """(sources, 3): a grid from 20 mm off the centre out to 15 mm below the scalp."""
    reach = sphere.radius - 0.015
    steps = np.arange(-(reach // spacing_m), reach // spacing_m + 1) * spacing_m
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    depth = np.linalg.norm(grid, axis=1)
    return sphere.origin + grid[(depth >= 0.02) & (depth <= reach)]


def lead_field(positions: Array, orientations: Array, origin: Array, sources: Array) -> Array:
    """(channels, sources, 3) in T/(A·m): current dipoles in a sphere (Sarvas 1987, Eq. 25)."""
    r, q = positions - origin, sources - origin
    size = np.linalg.norm(r, axis=1)[:, None]
    r_q = r @ q.T
    a = np.sqrt(size**2 - 2 * r_q + (q**2).sum(axis=1))
    a_r = (size**2 - r_q) / a
    f = a * (size * a + size**2 - r_q)
    gradient = (a**2 / size + a_r + 2 * a + 2 * size) * (orientations * r).sum(axis=1)[:, None]
    gradient -= (a + 2 * size + a_r) * (orientations @ q.T)
    along = orientations[:, None] / f[..., None] - r[:, None] * (gradient / f**2)[..., None]
    return 1e-7 * np.cross(q, along)


def outside_field(positions: Array, orientations: Array, origin: Array) -> Array:
    """(channels, patterns): magnetic dipoles 0.6-4 m away, all equally strong at the head."""
    count = 240  # On a Fibonacci lattice, which covers the directions evenly.
    index = np.arange(count)
    height = 1 - (2 * index + 1) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    distance = np.geomspace(0.6, 4.0, 7)[index % 7, None]
    directions = np.column_stack((ring * np.cos(azimuth), ring * np.sin(azimuth), height))
    offset = positions[:, None] - (origin + distance * directions)
    reach = np.linalg.norm(offset, axis=2, keepdims=True)
    unit = offset / reach
    along = (unit * orientations[:, None]).sum(axis=2, keepdims=True)
    field = (3 * along * unit - orientations[:, None]) * (distance / reach) ** 3
    return field.reshape(len(positions), -1)
