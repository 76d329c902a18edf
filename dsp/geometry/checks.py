"""Warnings of geometry that cannot be right, each with its likely cause.

The thresholds were chosen by judgement. The tests check that the simulator's rigs, and the real
FIL, Cerca, KIT and Artemis123 arrays, get no warning.
"""

import numpy as np

from ...core.block import Array
from ...core.errors import listing
from ...core.frames import FIDUCIALS, transformed
from ...core.layout import Layout
from .head import Head, find_sphere
from .scalp import Scalp, find_scalp

FAR_M = 0.06
"""From the scalp. An infant in an adult's cryogenic helmet is nearer to some of the sensors."""
_EARS_M = (0.04, 0.3)
# Of the sensors' sites. Fewer than this may be a patch anywhere on the head.
_HELMET_SITES = 24


def geometry_warnings(layout: Layout) -> list[str]:
    """At most one sentence on the sensors, or else one on the head among them."""
    rows = layout.field_rows[layout.primary_fields(placed=True)]
    with np.errstate(all="ignore"):
        found = _check_size(layout.positions[rows]) or _check_axes(layout, rows)
        found = found or _check_head(layout, rows)
    return [found] if found else []


def _check_size(positions: Array) -> str | None:
    if len(sites := np.unique(positions, axis=0)) < 4:
        return None
    size = 2 * np.median(np.linalg.norm(sites - np.median(sites, axis=0), axis=1))
    if (0.005 if len(sites) < 12 else 0.03) < size < 0.6:
        return None
    return f"The sensors spread over {size:.2g} m, unlike a head. Check the unit of the positions."


def _check_axes(layout: Layout, rows: Array) -> str | None:
    """Each sensor has an axis that is about square to the scalp, unless a frame is mirrored."""
    sites, site_of = np.unique(layout.positions[rows].round(3), axis=0, return_inverse=True)
    if len(sites) < 8 or not (sphere := find_sphere(layout, Head())):
        return None
    radial = layout.positions[rows] - sphere.origin
    radial /= np.linalg.norm(radial, axis=1, keepdims=True)

    def misfit(signs: Array) -> float:
        best = np.zeros(len(sites))
        np.maximum.at(best, site_of, np.abs((radial * layout.orientations[rows]) @ signs))
        return 1 - float(np.mean(best))

    mirrored = [*map(misfit, 1 - 2 * np.eye(3))]
    if misfit(np.ones(3)) < max(0.05, 3 * min(mirrored)):
        return None
    return (
        "The sensors' axes fit the mirror image of their positions. The frame of one of them is "
        f"mirrored: negate {'xyz'[np.argmin(mirrored)]} in the positions or in the axes."
    )


def _check_head(layout: Layout, rows: Array) -> str | None:
    if (transform := layout.head_transform()) is None:
        return None
    if found := _check_transform(transform) or _check_points(layout, transform):
        return found
    if not len(rows):
        return None
    sensors, scalp = transformed(transform, layout.positions[rows]), find_scalp(layout, transform)
    if (distance := np.linalg.norm(sensors - scalp.centre, axis=1).min()) > 1:
        return (
            f"The sensors are {distance:.3g} m from the head. The shift of the device-to-head "
            "transform may be in a wrong unit, or the head's points in another frame."
        )
    names = [layout.names[row] for row in rows]
    return _check_attitude(sensors, scalp) or _check_gaps(sensors, names, scalp)


def _check_transform(transform: Array) -> str | None:
    rotation = transform[:3, :3]
    if not np.isfinite(transform).all() or np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.02:
        return (
            "The device-to-head transform is no rotation and shift. If it converts a unit, make "
            "it again with both frames in metres."
        )
    if np.linalg.det(rotation) < 0:
        return (
            "The device-to-head transform is a mirror image. Negate an axis of the mirrored frame."
        )
    return None


def _check_points(layout: Layout, transform: Array) -> str | None:
    mirrored = "Either LPA and RPA are swapped, or the digitiser's frame is mirrored."
    if set(FIDUCIALS) <= layout.fiducials.keys():
        _, lpa, rpa = transformed(transform, [layout.fiducials[name] for name in FIDUCIALS])
        if not _EARS_M[0] < (width := np.linalg.norm(rpa - lpa)) < _EARS_M[1]:
            return f"The ears are {width:.3g} m apart. Check the unit of the fiducials."
        if lpa[0] - rpa[0] > width / 2:
            return f"The left ear is on the right of the head. {mirrored}"
    points = transformed(transform, [*layout.head_coils, *layout.head_shape])
    if len(points) < 3:
        return None
    if not 0.025 < (reach := np.median(np.linalg.norm(points, axis=1))) < 0.25:
        return (
            f"The digitised points are {reach:.3g} m from the middle of the head. Check their "
            "unit, and that they are in the frame of the fiducials."
        )
    # Those of the face may well be below the ears.
    if len(behind := points[points[:, 1] < 0.03]) > 1 and np.median(behind[:, 2]) < -0.03:
        return f"The digitised points have the head upside down. {mirrored}"
    return None


def _check_attitude(sensors: Array, scalp: Scalp) -> str | None:
    directions = scalp.directions(np.unique(sensors.round(3), axis=0))
    mean = directions.mean(axis=0)
    length = np.linalg.norm(mean)
    if mean[2] < -max(0.2, 0.7 * length):
        other = "" if len(scalp.points) else " Or LPA and RPA are swapped, or a frame is mirrored."
        return (
            "The helmet is upside down: its sensors are under the head. The device-to-head "
            f"transform may be for another frame, or the wrong way round.{other}"
        )
    if len(directions) < _HELMET_SITES or not 0.25 < length < 0.75:
        return None
    if mean[2] < 0.35 * length:
        return (
            "The helmet lies on its side. Unless the sensors cover only one side of the head, "
            "two axes are swapped, as between a frame with y upwards and one with z upwards."
        )
    if np.mean((directions[:, 1] > 0.6) & (directions[:, 2] < -0.45)) > 0.04:
        return (
            "Sensors cover the face. The helmet may be back to front, or y mirrored: check the "
            "device-to-head transform."
        )
    return None


def _check_gaps(sensors: Array, names: list[str], scalp: Scalp) -> str | None:
    gaps, errors = scalp.gaps(sensors)
    stale = "The device-to-head transform may be missing, inverted, or from another session"
    inside, far = gaps < -errors, gaps > FAR_M + errors
    if np.mean(gaps > FAR_M) > 0.95 or far.mean() > 0.5:
        return (
            f"The sensors are far from the head: {1e3 * np.median(gaps):.0f} mm at the median. "
            f"{stale}, or a unit may be wrong."
        )
    if inside.any():
        cause = "The unit of their positions may be wrong, or the head be another's"
        cause = cause if inside.mean() > 0.8 else stale
        cause = cause if inside.sum() > 3 else "Check their rows in the layout"
        return (
            f"{inside.sum()} of {len(names)} channels are inside the head, by up to "
            f"{-1e3 * gaps.min():.0f} mm: {listing(np.array(names)[inside].tolist())}. {cause}."
        )
    if (stray := far & (gaps > np.median(gaps) + FAR_M)).any() and np.median(gaps) < 0.03:
        return (
            f"These channels are far from the head: {listing(np.array(names)[stray].tolist())}. "
            "If they are references, name them with --references; if not, check the layout."
        )
    return None
