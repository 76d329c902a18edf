"""A prolate spheroid inside the sensors, and the harmonics of the sources within it.

μ and ν are its spheroidal coordinates: μ is half the sum of the distances to the two foci, which
lie c either side of the centre, and cos ν is the position along the long axis over μ.

References
----------
Tierney et al. (2024). Adaptive multipole models of optically pumped magnetometer data. Hum. Brain
Mapp. 45, e26596. doi:10.1002/hbm.26596
"""

from typing import NamedTuple

import numpy as np
import scipy

from ...core.block import Array

# SPM's: the radii shrink in steps of this share of the longer one.
_SHRINK_STEP = 0.005
_DIFFERENCE_M = 1e-6


class Spheroid(NamedTuple):
    """A prolate spheroid along one of the frame's axes, in metres. A sphere has equal radii."""

    centre: Array
    axis: int
    """0, 1 or 2: the long axis."""
    major: float
    minor: float

    def level(self, points: Array) -> Array:
        """(points,): 1 on the surface, and more outside it."""
        radii = np.where(np.arange(3) == self.axis, self.major, self.minor)
        return (((points - self.centre) / radii) ** 2).sum(axis=1)


def fit_spheroid(points: Array) -> Spheroid | None:
    """The prolate spheroid that fits (points, 3) best, or else a sphere. None if they are flat."""
    fits = [fit for axis in range(3) if (fit := _fit(points, axis)) and fit.major > fit.minor]
    return min(fits, key=lambda fit: fit.level(points).std()) if fits else _fit(points, None)


def shrink_inside(spheroid: Spheroid, points: Array) -> Spheroid | None:
    """Shorten both radii alike until every point lies outside. None if nothing is then left."""
    step = _SHRINK_STEP * spheroid.major
    while spheroid.minor > 0:
        if spheroid.level(points).min() > 1:
            return spheroid
        spheroid = spheroid._replace(major=spheroid.major - step, minor=spheroid.minor - step)
    return None


def _fit(points: Array, axis: int | None) -> Spheroid | None:
    """Least squares for |r|² = β₀(|r|² - 3u²) + 2β·r + β₄, with u along the axis, or β₀ = 0."""
    square = (points**2).sum(axis=1)
    columns = [2 * points, np.ones(len(points))]
    if axis is not None:
        columns.append(square - 3 * points[:, axis] ** 2)
    beta, _, rank, _ = np.linalg.lstsq(np.column_stack(columns), square, rcond=1e-9)
    weights = np.ones(3) if axis is None else 1 + beta[4] * np.where(np.arange(3) == axis, 2, -1)
    if rank < len(beta) or weights.min() <= 0:
        return None
    centre, axis = beta[:3] / weights, axis or 0
    radii = np.sqrt((beta[3] + weights @ centre**2) / weights)
    return Spheroid(centre, axis, float(radii[axis]), float(radii[axis - 1]))


def inner_potentials(spheroid: Spheroid, points: Array, order: int) -> Array:
    """(points, order² + 2·order): the potentials that vanish far away, by degree l, up to scale.

    (μ² - c²)^(k/2) · μ^(-l-k-1) · ₂F₁((l+k+1)/2, (l+k+2)/2; l+3/2; c²/μ²) · P_l^k(cos ν)·e^(ikφ),
    in its real and imaginary parts, for k from 0 to l.
    """
    along, x, z = np.roll((points - spheroid.centre) / spheroid.major, -spheroid.axis, axis=1).T
    c, across = np.sqrt(1 - (spheroid.minor / spheroid.major) ** 2), np.hypot(x, z)
    mu = (np.hypot(along - c, across) + np.hypot(along + c, across)) / 2
    columns = []
    for degree in range(1, order + 1):
        for k in range(degree + 1):
            n = degree + k + 1
            radial = scipy.special.hyp2f1(n / 2, (n + 1) / 2, degree + 1.5, (c / mu) ** 2) / mu**n
            # The k-th derivative of the Legendre polynomial is a Gegenbauer polynomial, and
            # (x + iz)^k = (μ² - c²)^(k/2)·sin^k(ν)·e^(ikφ). So the long axis is no special case.
            polar = scipy.special.eval_gegenbauer(degree - k, k + 0.5, along / mu)
            potential = radial * polar * (x + 1j * z) ** k
            columns += [potential.real, potential.imag] if k else [potential.real]
    return np.column_stack(columns)


def inner_basis(spheroid: Spheroid, points: Array, axes: Array, order: int) -> Array:
    """(channels, order² + 2·order): the fields of `inner_potentials`, in columns of unit norm."""
    step = _DIFFERENCE_M * axes
    basis = inner_potentials(spheroid, points + step, order)
    basis -= inner_potentials(spheroid, points - step, order)
    norms = np.linalg.norm(basis, axis=0)
    return basis / np.where(norms > 0, norms, 1)
