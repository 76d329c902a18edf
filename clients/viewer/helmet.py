"""The sensor map: positions flattened into the unit circle, as seen from outside the head."""

import numpy as np

from ...core.block import Array
from ...core.layout import Layout
from ...core.wire import Message
from ...dsp.geometry.head import Head, find_sphere

_SAME_SENSOR_M = 0.004
_RADII = (0.03, 0.15)


def helmet_map(layout: Layout) -> Message | None:
    """Sites with their channels, and the field channels left over; None without geometry."""
    rows = [row for row in layout.rows("primary") if np.isfinite(layout.positions[row]).all()]
    sites: dict[int, list[str]] = {}
    for row in rows:
        distances = np.linalg.norm(layout.positions[rows] - layout.positions[row], axis=1)
        twin = rows[np.argmax(distances < _SAME_SENSOR_M)]
        sites.setdefault(twin, []).append(layout.names[row])
    if len(sites) < 2:
        return None
    points, oriented = _flatten(layout, layout.positions[list(sites)])
    points /= np.linalg.norm(points, axis=1).max()
    apart = np.linalg.norm(points[:, None] - points, axis=2) + 9 * np.eye(len(points))
    radius = float(np.clip(0.44 * np.quantile(apart.min(axis=1), 0.2), *_RADII))
    points *= 0.97 - radius
    return {
        "sites": [
            {"x": x, "y": y, "channels": names}
            for (x, y), names in zip(points.tolist(), sites.values(), strict=True)
        ],
        "others": [layout.names[row] for row in layout.field_rows if row not in rows],
        "radius": radius,
        "oriented": oriented,
    }


def _flatten(layout: Layout, positions: Array) -> tuple[Array, bool]:
    """(sites, 2), and whether that is the view from above with the nose at the top."""
    sphere = find_sphere(layout, Head())
    if sphere is None:
        offsets = positions - positions.mean(axis=0)
        return offsets @ np.linalg.svd(offsets)[2][:2].T, False
    directions = positions - sphere.origin
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    middle = directions.mean(axis=0)
    axes = _head_axes(layout)
    # Seen from above, a patch would shrink to a speck at the rim. It is seen face on instead.
    if axes is not None and np.linalg.norm(middle) < 0.85:
        return _azimuthal(directions @ axes.T), True
    towards = middle / np.linalg.norm(middle) if middle.any() else np.array([0.0, 0.0, 1.0])
    frame = np.eye(3) if axes is None else axes
    right = np.cross(frame[1] if abs(frame[2] @ towards) > 0.8 else frame[2], towards)
    right /= np.linalg.norm(right)
    return _azimuthal(directions @ np.array([right, np.cross(towards, right), towards]).T), False


def _head_axes(layout: Layout) -> Array | None:
    """Rows towards the right ear, the nose and the crown, in the frame of the sensors."""
    if layout.device_to_head is not None:
        return np.array(layout.device_to_head)[:3, :3]
    if not {"nasion", "lpa", "rpa"} <= layout.fiducials.keys():
        return None
    nasion, lpa, rpa = (np.array(layout.fiducials[name]) for name in ("nasion", "lpa", "rpa"))
    up = np.cross(rpa - lpa, nasion - lpa)
    axes = np.array([rpa - lpa, np.cross(up, rpa - lpa), up])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True) if up.any() else None


def _azimuthal(directions: Array) -> Array:
    """The azimuthal equidistant projection: the radius is the angle from the third axis."""
    x, y, z = directions.T
    azimuth = np.arctan2(y, x)
    return np.arccos(z.clip(-1, 1))[:, None] * np.column_stack((np.cos(azimuth), np.sin(azimuth)))
