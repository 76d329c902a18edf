"""The position of a head coil, as that of the magnetic dipole that fits its field."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy

from ...core.block import Array
from .dipoles import Pickups, best_apart, dipole_field, lattice
from .noise import Noise
from .tones import IN_TURN_WINDOW_S, TOGETHER_WINDOW_S, Pattern, Windows, patterns_in_turn

MIN_CHANNELS = 8
"""For a dipole's six unknowns, and a residual to judge them by."""

# What a layout is assumed to be wrong by: in gain and axis, and in position. Beside a coil they
# far outweigh the noise, so the nearest sensors must not decide the fit.
_RELATIVE_ERROR, _POSITION_ERROR_M = 0.03, 0.001
# Of the median channel's field: what the coil's leads and the room's walls add to a dipole's. On
# the Artemis123 phantom it is a tenth, but the many distant channels share it, so that it does not
# average out. Tuned on that phantom.
_STRAY_FIELD = 0.7
# Radius and spacing. Near the sensors a coil has a twin on their other side, and a coarse lattice
# may find only that.
_LATTICES_M = ((0.16, 0.025), (0.04, 0.008))
_SEARCH_CHANNELS, _STARTS = 64, 3
# A channel this many standard deviations off is left out, if few are.
_OUTLIER, _MAX_OUTLIERS = 4.0, 0.1
_MAX_IN_TURN = 16


@dataclass(frozen=True, eq=False)
class CoilFit:
    """The magnetic dipole that fits one coil, in the frame of the sensors."""

    hz: float
    position: Array
    moment: Array
    """In A·m², up to its sign."""
    goodness: float
    """1 - |residual|²/|field|², after whitening by the expected errors."""
    covariance: Array
    """3 × 3, of the position's error."""
    outliers: Array
    """The channels that disagree with the rest, and were left out."""

    @property
    def uncertainty_m(self) -> float:
        """The standard error of the position, as a distance."""
        return float(np.sqrt(np.trace(self.covariance)))


def find_patterns(
    data: Array, limits: Array, rate: float, frequencies: Sequence[float], coils: int | None
) -> list[Pattern]:
    """Each coil's field in (channels, samples). With fewer frequencies than coils they take turns.

    If the number of coils is unknown, they take turns only if there is one frequency.
    """
    together = len(frequencies) >= (coils or 2) or len(frequencies) > 2
    window_s = TOGETHER_WINDOW_S if together else IN_TURN_WINDOW_S
    tones = Windows.sliding(frequencies, rate, data.shape[1], window_s).phasors(data, limits)
    if together:
        return [tone.pattern() for tone in tones]
    most = coils - len(frequencies) + 1 if coils else _MAX_IN_TURN
    return [pattern for tone in tones for pattern in patterns_in_turn(tone, most)]


def fit_coil(pattern: Pattern, pickups: Pickups) -> CoilFit | None:
    """None if too few channels are valid. The weights are renewed as the dipole is found."""
    rows = np.flatnonzero(np.isfinite(pattern.noise.own))
    if len(rows) < MIN_CHANNELS or not pattern.values[rows].any():
        return None
    field, noise, pickups = pattern.values[rows], pattern.noise[rows], pickups[rows]
    errors = noise.plus((_RELATIVE_ERROR * field) ** 2)
    # The field at the median channel may be mostly the room's.
    errors = errors.plus(_STRAY_FIELD**2 * np.median((field - errors.shared_part(field)) ** 2))
    strongest = np.argsort(-np.abs(field))[:_SEARCH_CHANNELS]
    starts = _Dipole(field[strongest], errors[strongest], pickups[strongest]).search()
    dipole = _Dipole(field, errors, pickups)
    fit = min((dipole.refine(start, "soft_l1") for start in starts), key=lambda each: each.cost)
    kept = np.ones(len(rows), bool)
    for step in count():
        moment = dipole.moment(fit.x)
        stray = _STRAY_FIELD * np.median(np.abs(pickups.lead_field(fit.x) @ moment))
        errors = noise.plus(_layout_errors(fit.x, moment, pickups) ** 2 + stray**2)
        dipole = _Dipole(field[kept], errors[kept], pickups[kept])
        fit = dipole.refine(fit.x, "linear")
        outlier = dipole.outlier(fit.fun)
        if outlier is not None and np.sum(~kept) + 1 <= _MAX_OUTLIERS * len(kept):
            kept[np.flatnonzero(kept)[outlier]] = False
        elif step >= 2:
            break
    # The few nearest channels can hide their errors in the fit, so at least half of them count.
    variance = max(0.5**2, 2 * fit.cost / max(1, kept.sum() - 6))
    _, spread, axes = np.linalg.svd(fit.jac, full_matrices=False)
    return CoilFit(
        pattern.hz,
        fit.x,
        dipole.moment(fit.x),
        goodness=float(1 - 2 * fit.cost / np.sum(dipole.target**2)),
        covariance=variance * (axes.T / spread.clip(1e-3) ** 2) @ axes,
        outliers=rows[~kept],
    )


class _Dipole:
    """The whitened fit of a magnetic dipole to a field. The moment is linear, and is solved for."""

    def __init__(self, field: Array, errors: Noise, pickups: Pickups) -> None:
        self._pickups, self._whitener = pickups, errors.whitener()
        self.target = self._whitener @ field

    def search(self) -> list[Array]:
        """The best points of a lattice round the array, and of one round its first channel."""
        points, starts = self._pickups.points[:, 0], []
        centres = points.mean(axis=0), points[0]
        for centre, (radius_m, spacing_m) in zip(centres, _LATTICES_M, strict=True):
            grid = lattice(centre, radius_m, spacing_m)
            basis = np.linalg.qr(self._lead_field(grid))[0]
            explained = ((self.target @ basis) ** 2).sum(axis=1)
            starts += best_apart(grid, -explained, _STARTS, 1.5 * spacing_m)
        return starts

    def moment(self, position: Array) -> Array:
        return np.linalg.lstsq(self._lead_field(position), self.target)[0]

    def refine(self, start: Array, loss: str) -> "scipy.optimize.OptimizeResult":
        def residual(position: Array) -> Array:
            lead_field = self._lead_field(position)
            return self.target - lead_field @ np.linalg.lstsq(lead_field, self.target)[0]

        return scipy.optimize.least_squares(residual, start, x_scale=0.01, loss=loss, max_nfev=40)

    def outlier(self, residual: Array) -> int | None:
        """The channel that the others predict worst, if it is far worse than is usual."""
        sizes = np.abs(residual @ self._whitener) / np.linalg.norm(self._whitener, axis=0)
        # The median absolute deviation of a normal distribution is 0.6745 of its standard one.
        limit = _OUTLIER * max(1.0, np.median(sizes) / 0.6745)
        return int(sizes.argmax()) if sizes.max() > limit else None

    def _lead_field(self, positions: Array) -> Array:
        return self._whitener @ self._pickups.lead_field(positions)


def _layout_errors(position: Array, moment: Array, pickups: Pickups) -> Array:
    """(channels,): what errors of the layout make of this dipole's field."""
    offsets = pickups.points[:, 0] - position
    weight = np.linalg.norm(pickups.axes, axis=2).sum(axis=1)
    strength = weight * np.linalg.norm(dipole_field(offsets, moment), axis=1)
    # A field that falls with the cube of the distance changes about twice as fast as that does.
    shifted = 2 * _POSITION_ERROR_M / np.linalg.norm(offsets, axis=1).clip(_POSITION_ERROR_M)
    return strength * np.hypot(_RELATIVE_ERROR, shifted)
