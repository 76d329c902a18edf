"""The smooth fields of distant sources, as a quick test of what a pattern over the sensors is."""

import numpy as np

from ...core.block import Array


def smooth_fields(positions: Array, orientations: Array) -> Array:
    """Orthonormal (channels, patterns): uniform fields and, given channels enough, gradients."""
    patterns = [orientations]
    if len(positions) >= 32:
        r = (positions - positions.mean(axis=0)) / 0.1
        outer = orientations[:, :, None] * r[:, None, :]
        # With no curl and no divergence, a gradient is symmetric and has no trace.
        patterns += [outer[:, i, j] + outer[:, j, i] for i, j in ((0, 1), (0, 2), (1, 2))]
        patterns += [outer[:, i, i] - outer[:, 2, 2] for i in (0, 1)]
    left, strengths, _ = np.linalg.svd(np.column_stack(patterns), full_matrices=False)
    return left[:, strengths > 1e-6 * strengths[0]]


def fit_up_to_signs(basis: Array, measured: Array) -> tuple[Array, Array]:
    """The fitted field, and the sign by which each channel agrees with it best."""
    fitted, signs = measured, np.ones(len(measured))
    for _ in range(4):
        fitted = basis @ (basis.T @ (signs * measured))
        signs = np.where(np.real(measured * fitted.conj()) < 0, -1.0, 1.0)
    return fitted, signs
