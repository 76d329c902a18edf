"""The covariances of fields from the brain and from outside, and which one a pattern fits."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.layout import Layout
from .head import Head, find_sphere, lead_field, outside_field, source_grid

# Patterns kept of the outside fields: as many as there are harmonics up to order 4. By judgement.
_OUTSIDE_RANK = 24


@dataclass(frozen=True, eq=False)
class Geometry:
    """The prior covariances of brain and outside fields on the field channels, up to a scale."""

    brain: Array
    """(channels, channels): G = LLᵀ, for the lead field L."""
    outside: Array | None
    """(channels, k): a factor of the outside covariance E. None with no positions."""
    primary: Array
    """(channels,) of bool."""


def find_geometry(layout: Layout, head: Head) -> Geometry | None:
    """From the user's lead field, or else from the sphere. None if there is neither."""
    rows = layout.field_rows
    placed, primary = layout.placed[rows], layout.primary_fields()
    positions, orientations = layout.positions[rows[placed]], layout.orientations[rows[placed]]
    if head.lead_field is not None:
        gain = head.lead_field
    elif sphere := find_sphere(layout, head):
        fields = lead_field(positions, orientations, sphere.origin, source_grid(sphere))
        gain = np.full((len(rows), fields[0].size), np.nan)
        gain[placed] = fields.reshape(len(fields), -1)
    else:
        return None
    known = np.isfinite(gain.sum(axis=1))
    gain = np.where(known[:, None], gain, 0)
    brain = gain @ gain.T
    if not brain.any():
        return None
    # Of a channel with no position, nothing can be told from the others.
    brain += np.diag(primary & ~known) * brain.diagonal()[primary & known].mean()
    if placed.sum() < 4:
        return Geometry(brain, None, primary)
    far = outside_field(positions, orientations, positions.mean(axis=0))
    vectors, amplitudes, _ = np.linalg.svd(far, full_matrices=False)
    factor = (vectors * amplitudes)[:, :_OUTSIDE_RANK]
    outside = np.zeros((len(rows), factor.shape[1]))
    outside[placed] = factor * np.sqrt(placed.sum()) / np.linalg.norm(factor)
    return Geometry(brain, np.hstack((outside, np.eye(len(rows))[:, ~placed])), primary)


def direction_log_likelihood(log_determinant: float, quadratic_form: float, size: int) -> float:
    """The log-density of a pattern's direction under a complex angular Gaussian, less a constant.

    log p = -log det Q - n log(vᴴQ⁻¹v), for a pattern v of size n and a covariance Q. It does not
    change with the scale of Q, so it compares the shapes of covariances alone.
    """
    return -log_determinant - size * np.log(quadratic_form)
