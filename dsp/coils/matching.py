"""The pairing of fitted head coils with digitised ones, for the device-to-head transform."""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import scipy

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.frames import fit_rigid, transformed
from ..geometry.displacement import as_motion

# Three points nearer than this to one line leave the turn about it unknown.
_MIN_HEIGHT_M = 0.01
# Two pairings whose RMS errors differ by less than this cannot be told apart by them.
_TIE_M = 0.002
# Nor can two by their sensors, whose centroids differ by less than this in height on the head.
_TIE_HEIGHT_M = 0.03
_UNIT_RATIO = 3.0
# What a stylus achieves on each axis.
_DIGITISER_M = 0.0007


@dataclass(frozen=True, eq=False)
class Match:
    """A pairing of coils, and the rigid transform that it gives."""

    device_to_head: Array
    pairs: dict[int, int]
    """The digitised coil of each fitted one that has a partner."""
    errors_m: Array
    """For each pair, the distance between the two after the transform."""

    @property
    def rms_m(self) -> float:
        return float(np.sqrt(np.mean(self.errors_m**2)))


def distance_errors(fitted: Array, digitised: Array, pairs: dict[int, int]) -> Array:
    """(pairs, pairs): each distance between two fitted coils, less that between their partners."""
    one, other = fitted[list(pairs)], digitised[list(pairs.values())]
    return scipy.spatial.distance.cdist(one, one) - scipy.spatial.distance.cdist(other, other)


def match_coils(
    fitted: Array, digitised: Array, sensors: Array, numbers: list[int], limit_m: float
) -> Match:
    """Pair as many of (coils, 3) as have their distances right within `limit_m`, at least three.

    Coils are often placed symmetrically, so that several pairings fit. The one that puts the
    `sensors` on top of the head wins, or else the one that keeps the fitted coils' `numbers`.
    If none fits, the nearest is returned, for its errors to be shown.
    """
    found = _pairings(fitted, digitised, limit_m)
    if not found:
        raise OpmdError(
            "The coils lie on one line, which fixes no frame. Spread them over the head."
        )
    fitting = [match for match in found if fits(match, fitted, digitised, limit_m)]
    most = max((len(match.pairs) for match in fitting), default=0)
    if not fitting or (
        most < min(len(fitted), len(digitised)) and is_mirrored(fitted, digitised, limit_m)
    ):
        return min(found, key=lambda match: (-len(match.pairs), match.rms_m))
    fitting = [match for match in fitting if len(match.pairs) == most]
    least = min(match.rms_m for match in fitting)
    fitting = [match for match in fitting if match.rms_m <= least + _TIE_M]
    heights = [transformed(m.device_to_head, sensors.mean(axis=0))[0, 2] for m in fitting]
    upright = [m for m, z in zip(fitting, heights, strict=True) if z > max(heights) - _TIE_HEIGHT_M]
    in_order = [m for m in upright if all(numbers[a] == b for a, b in m.pairs.items())]
    if len(upright) > 1 and not in_order:
        raise OpmdError(
            "The coils are placed so symmetrically that they match the digitised ones in more than "
            "one way. Give the frequencies in the order in which the coils were digitised."
        )
    return (in_order or upright)[0]


def fits(match: Match, fitted: Array, digitised: Array, limit_m: float) -> bool:
    """Whether all distances agree, and the transform too, which a mirror image would not."""
    worst = np.abs(distance_errors(fitted, digitised, match.pairs)).max()
    return bool(max(worst, match.errors_m.max()) <= limit_m)


def weighted_transform(match: Match, fitted: Array, digitised: Array, covariances: Array) -> Array:
    """The match's transform, with each coil weighted by how well it is known in each direction.

    At the edge of an array, a coil's depth is far less certain than its direction.
    """
    source, target = fitted[list(match.pairs)], digitised[list(match.pairs.values())]
    errors = covariances[list(match.pairs)] + _DIGITISER_M**2 * np.eye(3)
    weights = np.linalg.inv(np.linalg.cholesky(errors))
    start = transformed(np.linalg.inv(match.device_to_head), target)

    def residual(step: Array) -> Array:
        return (weights @ (transformed(as_motion(step), start) - source)[:, :, None]).ravel()

    step = scipy.optimize.least_squares(residual, np.zeros(6), method="lm").x
    return match.device_to_head @ np.linalg.inv(as_motion(step))


def is_mirrored(fitted: Array, digitised: Array, limit_m: float) -> bool:
    """Whether all of four or more coils fit the mirror image of the digitised ones."""
    count, mirrored = min(len(fitted), len(digitised)), digitised * (-1, 1, 1)
    whole = (m for m in _pairings(fitted, mirrored, limit_m) if len(m.pairs) == count > 3)
    return any(fits(match, fitted, mirrored, limit_m) for match in whole)


def likely_cause(fitted: Array, digitised: Array, limit_m: float) -> str:
    """A sentence on why the coils do not match, with its remedy."""
    spans = [scipy.spatial.distance.pdist(points).mean() for points in (digitised, fitted)]
    if not 1 / _UNIT_RATIO < (ratio := spans[0] / spans[1]) < _UNIT_RATIO:
        return f"The digitised coils are {ratio:.3g} times as far apart. Check their unit."
    if is_mirrored(fitted, digitised, limit_m):
        return (
            "They match its mirror image, so the frame of the digitiser or of the layout is "
            "left-handed. Negate one of its axes."
        )
    return (
        "A coil may have moved since it was digitised, or the layout may be wrong. Digitise "
        "again, or run `opmd coils sensors`."
    )


def _pairings(fitted: Array, digitised: Array, limit_m: float) -> list[Match]:
    """From each three coils and any three partners: with all coils, and with those that agree."""
    seen: dict[tuple[tuple[int, int], ...], Match] = {}
    partners = np.array([*permutations(range(len(digitised)), 3)])
    sides = _sides(digitised[partners])
    for three in map(list, combinations(range(len(fitted)), 3)):
        if _height(fitted[three]) < _MIN_HEIGHT_M:
            continue
        misfits = np.abs(sides - _sides(fitted[three])).max(axis=1)
        for chosen in partners[misfits <= max(misfits.min(), limit_m)]:
            moved = transformed(fit_rigid(fitted[three], digitised[chosen]), fitted)
            apart = scipy.spatial.distance.cdist(moved, digitised)
            pairs = [*zip(*scipy.optimize.linear_sum_assignment(apart), strict=True)]
            pairs.sort(key=lambda pair: apart[pair])
            for count in range(3, len(pairs) + 1):
                key = tuple(sorted((int(a), int(b)) for a, b in pairs[:count]))
                if key not in seen and (count > 3 or [a for a, _ in key] == three):
                    seen[key] = _match(fitted, digitised, dict(key))
    return list(seen.values())


def _match(fitted: Array, digitised: Array, pairs: dict[int, int]) -> Match:
    source, target = fitted[list(pairs)], digitised[list(pairs.values())]
    transform = fit_rigid(source, target)
    return Match(transform, pairs, np.linalg.norm(transformed(transform, source) - target, axis=1))


def _sides(triangles: Array) -> Array:
    return np.linalg.norm(triangles - np.roll(triangles, 1, axis=-2), axis=-1)


def _height(triangle: Array) -> float:
    """Over its longest side."""
    area = np.linalg.norm(np.cross(*(triangle[1:] - triangle[0])))
    return float(area / max(_sides(triangle).max(), _MIN_HEIGHT_M))
