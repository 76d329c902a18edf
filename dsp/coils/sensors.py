"""The position, axes and gains of each sensor, from its responses to known coils.

A channel reads v·B(p): its axis times its gain, v, along a coil's field at the sensor's position p.
v is linear and is solved for within the search for p. The axes need not be orthogonal. What the
sensors share is fitted to all of them: the coils' true moments and size, and the interference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from ...core.block import Array
from .dipoles import best_apart, dipole_field, lattice
from .known_coils import KnownCoils, Responses

MIN_COILS = 8
"""That a channel must see, for its three unknowns and its share of the position."""

# Of the coils' model, relative to a channel's response.
_MODEL_ERROR = 0.003
# What is known beforehand of each coil's moment, and of the windings' size: a flat coil of radius
# a adds -a²/8 times the field's second derivative along its axis.
_MOMENT_ERROR, _SIZE_ERROR_M2 = 0.01, 3e-5
_SEARCH_RADIUS_M, _SEARCH_SPACING_M, _STARTS = 0.36, 0.03, 3
_MIN_SIGNAL_TO_NOISE = 5.0
_MAX_MISFIT, _MAX_UNCERTAINTY_M, _GAINS = 0.05, 0.003, (0.67, 1.5)
_STEP_M = 1e-5
# A sensor with this many times the usual scatter counts for less in what the sensors share.
_REFINEMENTS, _ASTRAY = 4, 2.0


@dataclass(frozen=True, eq=False)
class SensorFit:
    """The channels of one sensor that could be fitted, in the frame of the coils."""

    rows: Array
    position: Array
    vectors: Array
    """(rows, 3): each sensitive axis, as long as its gain."""
    misfits: Array
    """(rows,): the weighted residual over the weighted responses."""
    uncertainty_m: float
    """The standard error of the position, as a distance."""
    scatter: float
    """The RMS of the residual, over the expected error."""


@dataclass
class ArrayFit:
    """The sensors that were fitted, and by row the reason why each other channel was not."""

    sensors: list[SensorFit] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _CoilModel:
    """The coils' fields, with the corrections to their moments and for their size."""

    coils: KnownCoils
    scales: Array
    size_m2: float = 0.0

    def fields(self, positions: Array) -> Array:
        """(..., coils, 3) at (..., 3) positions."""
        fields = dipole_field(positions[..., None, :] - self.coils.positions, self.coils.moments)
        if self.size_m2:
            fields += self.size_m2 * self.curvature(positions)
        return self.scales[:, None] * fields

    def curvature(self, positions: Array) -> Array:
        """The second derivative of each dipole's field along its own axis."""
        moments, offsets = self.coils.moments, positions[..., None, :] - self.coils.positions
        step = 1e-3 * moments / np.linalg.norm(moments, axis=1, keepdims=True)
        before, at, after = (dipole_field(offsets + n * step, moments) for n in (-1, 0, 1))
        return (before - 2 * at + after) / 1e-3**2


class _Sensor:
    """The weighted responses of one sensor's channels, as (channels, coils)."""

    def __init__(self, responses: Responses, rows: Array) -> None:
        values, variances = responses.values[:, rows].T, responses.variances[:, rows].T
        # A response may be small only because the field is across the axis.
        scale = (values**2).mean(axis=0) + np.median(values**2, axis=1, keepdims=True)
        self.rows, self.weights = rows, 1 / np.sqrt(variances + _MODEL_ERROR**2 * scale)
        self.targets = values * self.weights
        self._shared = responses.shared[:, rows]

    def solve(self, fields: Array) -> tuple[Array, Array]:
        """The (..., channels, 3) vectors and the residuals, for (..., coils, 3) fields."""
        design = fields[..., None, :, :] * self.weights[:, :, None]
        gram = design.swapaxes(-1, -2) @ design
        gram += 1e-12 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] * np.eye(3)
        vectors = np.linalg.solve(gram, design.swapaxes(-1, -2) @ self.targets[:, :, None])
        return vectors[..., 0], self.targets - (design @ vectors)[..., 0]

    def misfits_on(self, fields: Array) -> Array:
        """(points,): the relative misfit on a lattice, where a wild gain counts against a point."""
        vectors, residuals = self.solve(fields)
        gains = np.log(np.linalg.norm(vectors, axis=2).clip(1e-9)) ** 2
        return (residuals**2).sum(axis=(1, 2)) / np.sum(self.targets**2) + 0.01 * gains.mean(axis=1)

    def fit(self, model: _CoilModel, starts: Sequence[Array]) -> SensorFit:
        def residual(position: Array) -> Array:
            return self.solve(model.fields(position))[1].ravel()

        fits = (
            scipy.optimize.least_squares(residual, p, method="lm", max_nfev=120) for p in starts
        )
        best = min(fits, key=lambda fit: fit.cost)
        vectors, residuals = self.solve(model.fields(best.x))
        freedom = np.count_nonzero(self.weights) - 3 - 3 * len(self.rows)
        spread = np.linalg.svd(best.jac, compute_uv=False).clip(1e-9)
        scatter = float(np.sqrt(2 * best.cost / freedom))
        uncertainty = scatter * np.sqrt(np.sum(spread**-2))
        misfits = np.linalg.norm(residuals, axis=1) / np.linalg.norm(self.targets, axis=1)
        return SensorFit(self.rows, best.x, vectors, misfits, float(uncertainty), scatter)

    def coil_equations(self, model: _CoilModel, fit: SensorFit) -> tuple[Array, Array]:
        """The residual and its slopes by what is shared, less what the sensor can absorb."""
        fields = model.fields(fit.position)
        predicted = self.weights * (fit.vectors @ fields.T)
        shifted = model.fields(fit.position + _STEP_M * np.eye(3)) - fields
        by_position = self.weights[:, :, None] * np.einsum("cx,pkx->ckp", fit.vectors, shifted)
        by_vector = scipy.linalg.block_diag(*(fields * self.weights[:, :, None]))
        own = np.linalg.qr(np.hstack((by_position.reshape(-1, 3), by_vector)))[0]
        by_size = self.weights * (fit.vectors @ model.curvature(fit.position).T)
        by_scale = np.vstack([np.diag(row) for row in predicted])
        by_room = np.einsum("ck,kcp,kj->ckjp", self.weights, self._shared, np.eye(len(fields)))
        slopes = np.column_stack((by_scale, by_size.ravel(), by_room.reshape(by_size.size, -1)))
        return (self.targets - predicted).ravel(), slopes - own @ (own.T @ slopes)


def fit_sensors(responses: Responses, coils: KnownCoils, groups: Sequence[Array]) -> ArrayFit:
    """Fit each group of channels, which share a position. The coils' moments are refined too.

    Coils in one plane cannot tell its sides apart. The sensors are then put behind the first coil.
    """
    result, model = ArrayFit(), _CoilModel(coils, np.ones(len(coils.positions)))
    valid = np.isfinite(responses.variances).sum(axis=0) >= MIN_COILS
    seen = (responses.values**2 > _MIN_SIGNAL_TO_NOISE**2 * responses.variances).sum(axis=0)
    for row in np.flatnonzero(seen < MIN_COILS).tolist():
        result.failures[row] = "sees too few coils" if valid[row] else "flat or saturated"
    groups = [kept for rows in groups if len(kept := rows[seen[rows] >= MIN_COILS])]
    if not groups:
        return result
    grid = _search_lattice(coils)
    on_grid = model.fields(grid)
    if coils.marker and len(set(coils.frequencies)) == 1:
        responses = responses.rolled(_first_coil(responses.as_own_noise(), groups, on_grid))
    cleaned = responses.as_own_noise()

    def search(rows: Array, model: _CoilModel) -> SensorFit:
        sensor = _Sensor(cleaned, rows)
        starts = best_apart(grid, sensor.misfits_on(on_grid), _STARTS, 1.5 * _SEARCH_SPACING_M)
        return _behind(sensor.fit(model, starts), coils)

    fits = [search(rows, model) for rows in groups]
    interference = np.zeros(responses.shared.shape[::2])
    for step in range(_REFINEMENTS):
        model, interference = _refined(model, interference, responses, fits)
        cleaned = responses.less(interference)
        fits = [_Sensor(cleaned, fit.rows).fit(model, [fit.position]) for fit in fits]
        if step == 1:
            # The interference may have led the first search astray.
            limit = _ASTRAY * np.median([fit.scatter for fit in fits])
            fits = [search(fit.rows, model) if fit.scatter > limit else fit for fit in fits]
    for fit in fits:
        # One faulty axis spoils the position, and so the misfits of the others.
        while fit.misfits.max() > _MAX_MISFIT and len(fit.rows) > 1:
            without = [search(np.delete(fit.rows, at), model) for at in range(len(fit.rows))]
            better = min(without, key=lambda each: each.misfits.max())
            result.failures[np.setdiff1d(fit.rows, better.rows).item()] = "does not fit the coils"
            fit = better
        _judge(fit, result)
    return result


def _judge(fit: SensorFit, result: ArrayFit) -> None:
    """Add the sensor's channels to the result, as fitted or as failures."""
    gains = np.linalg.norm(fit.vectors, axis=1)
    for row, misfit, gain in zip(fit.rows.tolist(), fit.misfits, gains, strict=True):
        if not misfit <= _MAX_MISFIT:
            result.failures[row] = "does not fit the coils"
        elif not fit.uncertainty_m <= _MAX_UNCERTAINTY_M:
            result.failures[row] = f"position uncertain by {1e3 * fit.uncertainty_m:.0f} mm"
        elif not _GAINS[0] <= gain <= _GAINS[1]:
            result.failures[row] = f"gain of {gain:.2g}"
    if (kept := ~np.isin(fit.rows, list(result.failures))).any():
        rows, vectors, misfits = fit.rows[kept], fit.vectors[kept], fit.misfits[kept]
        result.sensors.append(replace(fit, rows=rows, vectors=vectors, misfits=misfits))


def _refined(
    model: _CoilModel, interference: Array, responses: Responses, fits: Sequence[SensorFit]
) -> tuple[_CoilModel, Array]:
    """One Gauss-Newton step for the coils' corrections and the (coils, patterns) interference."""
    count, cleaned = len(model.scales), responses.less(interference)
    priors = np.concatenate(([_MOMENT_ERROR] * count, [_SIZE_ERROR_M2], np.ones(interference.size)))
    now = np.concatenate((model.scales - 1, [model.size_m2], interference.ravel())) / priors
    gram, target = np.eye(len(priors)), -now
    limit = _ASTRAY * np.median([fit.scatter for fit in fits])
    for fit in fits:
        residual, slopes = _Sensor(cleaned, fit.rows).coil_equations(model, fit)
        weight, slopes = (limit / fit.scatter) ** 4 if fit.scatter > limit else 1, slopes * priors
        gram += weight * (slopes.T @ slopes)
        target += weight * (slopes.T @ residual)
    scales, (size,), room = np.split(
        priors * (now + np.linalg.solve(gram, target)), (count, count + 1)
    )
    # A factor on all the moments cannot be told from one on all the gains.
    model = replace(model, scales=1 + scales - scales.mean(), size_m2=size)
    return model, room.reshape(interference.shape)


def _first_coil(responses: Responses, groups: Sequence[Array], on_grid: Array) -> int:
    """The data may begin with any coil's turn. Find which, by the sensors that see them best."""
    clarity = np.median(responses.values**2 / responses.variances, axis=0)
    few = sorted(groups, key=lambda rows: -clarity[rows].sum())[:4]

    def misfit(coil: int) -> float:
        rolled = responses.rolled(coil)
        return sum(np.log(_Sensor(rolled, rows).misfits_on(on_grid).min()) for rows in few)

    return min(range(len(responses.values)), key=misfit)


def mirror_plane(coils: KnownCoils) -> tuple[Array, Array] | None:
    """A point and the normal of a plane that all coils lie flat in, if there is one."""
    axes = coils.moments / np.linalg.norm(coils.moments, axis=1, keepdims=True)
    heights = (coils.positions - coils.positions[0]) @ axes[0]
    is_flat = np.abs(heights).max() < 1e-3 and np.abs(axes @ axes[0]).min() > 0.999
    return (coils.positions[0], axes[0]) if is_flat else None


def mirrored(fit: SensorFit, point: Array, normal: Array) -> SensorFit:
    """The sensor on the plane's other side that would read the same."""
    position = fit.position - 2 * ((fit.position - point) @ normal) * normal
    return replace(
        fit, position=position, vectors=2 * np.outer(fit.vectors @ normal, normal) - fit.vectors
    )


def _behind(fit: SensorFit, coils: KnownCoils) -> SensorFit:
    plane = mirror_plane(coils)
    return mirrored(fit, *plane) if plane and (fit.position - plane[0]) @ plane[1] > 0 else fit


def _search_lattice(coils: KnownCoils) -> Array:
    grid = lattice(coils.positions.mean(axis=0), _SEARCH_RADIUS_M, _SEARCH_SPACING_M)
    if plane := mirror_plane(coils):
        return grid[(grid - plane[0]) @ plane[1] < -1e-3]
    return grid
