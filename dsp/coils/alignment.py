"""Fitted sensors as a layout: which channels share a sensor, and in which frame they end up."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...core.block import Array
from ...core.frames import as_vector, fit_rigid, transformed
from ...core.layout import Layout
from .dipoles import dipole_field
from .known_coils import KnownCoils, Responses
from .sensors import SensorFit, mirror_plane, mirrored

# The beams of one sensor lie at most this far apart.
_SAME_SENSOR_M = 0.002
# An axis at the end of a name, as in `G2-DU-Y` and `LJ [Z]`, or at the start, as in `X12`.
_AXIS = re.compile(r"[\W_]+(x|y|z|bx|by|bz|rad|tan)\W*$|^[xyz](?=\d+$)", re.IGNORECASE)
# χ² with six degrees of freedom passes this once in a thousand times.
_CHANCE = 22.5
# In radians. An axis that is further off than this was listed wrongly.
_MAX_TILT = 0.35
# The median sensor of a flexible cap may be this far from its nominal place.
_CONFLICT_M = 0.015


def sensor_groups(layout: Layout) -> list[Array]:
    """The field channels of each sensor: by their positions, or else by their names."""
    groups: dict[object, list[int]] = defaultdict(list)
    positions = layout.positions[layout.field_rows]
    for at, row in enumerate(layout.field_rows):
        near = np.linalg.norm(positions - positions[at], axis=1) <= _SAME_SENSOR_M
        # More than three in one place are placeholders.
        by_position = 1 <= near.sum() <= 3
        groups[near.argmax() if by_position else _AXIS.sub("", layout.names[row])].append(at)
    return [np.array(rows) for rows in groups.values()]


def with_nominal_signs(responses: Responses, coils: KnownCoils, layout: Layout) -> Responses:
    """Give each coil with no drive the sign that a layout in the coils' frame predicts."""
    rows = layout.field_rows
    fields = dipole_field(layout.positions[rows] - coils.positions[:, None], coils.moments[:, None])
    predicted = np.nan_to_num((fields * layout.orientations[rows]).sum(axis=2))
    agreement = np.sign(predicted * responses.values) * np.sqrt(np.abs(responses.values))
    undriven = np.array([drive is None for drive in coils.drives])
    signs = np.where(undriven & (agreement.sum(axis=1) < 0), -1.0, 1.0)
    return replace(responses, values=signs[:, None] * responses.values)


def on_nominal_side(fits: list[SensorFit], coils: KnownCoils, layout: Layout) -> list[SensorFit]:
    """Mirror the sensors in the coils' plane, if that is where the layout has them."""
    if not (plane := mirror_plane(coils)):
        return fits
    others = [mirrored(fit, *plane) for fit in fits]
    fitted, nominal = _sites(others, layout)
    is_there = len(fitted) and np.median(np.linalg.norm(fitted - nominal, axis=1)) < 0.015
    return others if is_there else fits


def frame_conflict(fits: list[SensorFit], layout: Layout) -> str | None:
    """Why no rotation and shift take the fitted sensors to the layout's, if none do."""
    fitted, nominal = _sites(fits, layout)
    if len(fitted) < 5:
        return None

    def misfit(points: Array) -> float:
        return float(np.median(_errors(points, nominal)))

    if misfit(fitted) < _CONFLICT_M:
        return None
    ratio = np.linalg.norm(nominal.std(axis=0)) / np.linalg.norm(fitted.std(axis=0))
    if misfit(fitted * (-1, 1, 1)) < _CONFLICT_M:
        return (
            "The nominal layout is a mirror image of the sensors. Its frame is left-handed, or the "
            "coils were the other way up or ran in the reverse order."
        )
    if ratio and misfit(fitted * ratio) < ratio * _CONFLICT_M:
        return f"The nominal layout is {ratio:.3g} times as large as the helmet. Check its unit."
    return "The nominal layout does not have the shape of this helmet."


def nominal_frame(fits: list[SensorFit], layout: Layout) -> Array | None:
    """The transform from the coils' frame to the layout's, or None if that has too few sensors.

    It is the identity if the layout's own scatter explains the difference between the frames,
    since a fit to that scatter would only add error.
    """
    fitted, nominal = _sites(fits, layout)
    if len(fitted) < 3 or np.linalg.svd(nominal - nominal.mean(axis=0))[1][1] < 0.005:
        return None
    errors = _errors(fitted, nominal)
    # A sensor in another slot than the layout says must not move the frame.
    kept = errors <= 3 * np.median(errors)
    fitted, nominal = (fitted[kept], nominal[kept]) if kept.sum() >= 3 else (fitted, nominal)
    transform = fit_rigid(fitted, nominal)
    before, after = (
        np.sum((each - nominal) ** 2) for each in (fitted, transformed(transform, fitted))
    )
    variance = after / (fitted.size - 6)
    if before - after <= _CHANCE * variance:
        return np.eye(4)
    # The axes tell of the rotation too: as points, at the length that gives them the same scatter.
    axes = np.vstack([fit.vectors for fit in fits])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    meant = layout.orientations[layout.field_rows[np.concatenate([fit.rows for fit in fits])]]
    errors = np.nan_to_num(np.linalg.norm(axes @ transform[:3, :3].T - meant, axis=1), nan=2)
    if not (kept := errors <= min(3 * np.median(errors), _MAX_TILT)).any():
        return transform
    # A sensor's axes turn together, so they count as one.
    share = len(fits) / len(axes) / max(np.mean(errors[kept] ** 2) / 2, 1e-8)
    ends = np.sqrt(variance * share / 2) * np.array([1, -1])[:, None, None]
    source, target = (
        np.vstack((points, *(points.mean(axis=0) + ends * vectors[kept])))
        for points, vectors in ((fitted, axes), (nominal, meant))
    )
    return fit_rigid(source, target)


def calibrated_layout(layout: Layout, fits: list[SensorFit], transform: Array) -> Layout:
    """The layout with the fitted geometry and gains, and no position for other field channels."""
    channels = list(layout.channels)
    for row in layout.field_rows:
        channels[row] = replace(channels[row], position=None, orientation=None)
    for fit in fits:
        position = as_vector(transformed(transform, fit.position)[0])
        for row, vector in zip(layout.field_rows[fit.rows], fit.vectors, strict=True):
            gain, channel = float(np.linalg.norm(vector)), channels[row]
            axis = as_vector(transform[:3, :3] @ vector / gain)
            total = gain * (channel.gain or 1.0)
            channels[row] = replace(channel, position=position, orientation=axis, gain=total)
    return replace(layout, channels=tuple(channels))


def _errors(fitted: Array, nominal: Array) -> Array:
    """(sensors,) distances, after a rigid fit to the three quarters that agree best."""
    errors = np.zeros(len(fitted))
    for _ in range(4):
        kept = errors <= np.quantile(errors, 0.75, method="higher")
        moved = transformed(fit_rigid(fitted[kept], nominal[kept]), fitted)
        errors = np.linalg.norm(moved - nominal, axis=1)
    return errors


def _sites(fits: list[SensorFit], layout: Layout) -> tuple[Array, Array]:
    """The fitted and the nominal (sensors, 3) of the primaries. A reference may be anywhere."""
    first = np.array([fit.rows[0] for fit in fits], dtype=int)
    known = layout.primary_fields(placed=True)[first]
    fitted = np.reshape([fit.position for fit in fits], (-1, 3))
    return fitted[known], layout.positions[layout.field_rows[first[known]]]
