"""Bases of spherical harmonics, at the primaries that have a position."""

from typing import Any

import numpy as np

from ...core.block import Array
from ...core.layout import Layout

NEEDS_POSITIONS = "It needs the positions of the sensors: give them with --layout."
_HEAD_RADIUS_M = 0.1


def moments(order: int) -> int:
    """The number of harmonics up to an order."""
    return order * (order + 2)


def external_basis(layout: Layout, order: int) -> Array:
    """(placed primaries, moments): the fields of distant sources, at point sensors."""
    from mne.preprocessing import compute_proj_hfc

    # The span is the same about any origin, but the harmonics are undefined at the origin itself.
    at_origin = (np.linalg.norm(layout.positions, axis=1) < 1e-4).any()
    info = _info(layout, np.array([1.0, 2.0, 3.0]) * 1e-3 * at_origin)
    with np.errstate(invalid="ignore"):
        found = compute_proj_hfc(info, order, accuracy="point", verbose="error")
    # A harmonic that no sensor sees has no norm to be divided by.
    return np.nan_to_num(np.vstack([entry["data"]["data"] for entry in found]).T)


def multipole_basis(
    layout: Layout, origin: Array, orders: tuple[int, int], regularize: bool
) -> tuple[Array, Array, int]:
    """(placed primaries, kept moments), their numbers, and how many of the first are inner."""
    from mne.preprocessing import compute_maxwell_basis

    basis, _, kept, inside = compute_maxwell_basis(
        _info(layout, np.zeros(3)),
        origin,  # pyright: ignore[reportArgumentType]
        *orders,
        coord_frame="meg",
        regularize="in" if regularize else None,  # pyright: ignore[reportArgumentType]
        bad_condition="ignore",
        verbose="error",
    )
    return basis / np.linalg.norm(basis, axis=0), kept, inside


def point_multipoles(positions: Array, orientations: Array, orders: tuple[int, int]) -> Array:
    """(channels, all moments) about the origin, in MNE's order and on a scale of their own.

    Unlike MNE's, it is quick enough to follow a moving head.
    """
    step = 1e-6 * orientations
    points = np.vstack((positions + step, positions - step)) / _HEAD_RADIUS_M
    solid = _solid_harmonics(points, max(orders))
    degrees = np.sqrt(np.arange(1, moments(orders[0]) + 1)).astype(int)
    falloff = np.linalg.norm(points, axis=1)[:, None] ** -(2 * np.arange(orders[0] + 1) + 1)
    inner = solid[:, : len(degrees)] * falloff[:, degrees]
    ahead, behind = np.vsplit(np.hstack((inner, solid[:, : moments(orders[1])])), 2)
    return ahead - behind


def _solid_harmonics(points: Array, order: int) -> Array:
    """(points, moments): r^l·P_l^|m|(cos θ) times sin |m|φ for m < 0, and cos mφ for the rest."""
    x, y, z = points.T[:, :, None]
    m, r_squared = np.arange(order + 1), x**2 + y**2 + z**2
    around = (x + 1j * y) ** m
    before, legendre = np.zeros(around.shape), np.ones(around.shape) * (m == 0)
    columns = []
    for n in range(1, order + 1):
        higher = (2 * n - 1) * z * legendre - (n + m - 1) * r_squared * before
        before, legendre = legendre, higher / np.maximum(n - m, 1) + (m == n)
        harmonics = (legendre * around)[:, : n + 1]
        columns += [harmonics.imag[:, :0:-1], harmonics.real]
    return np.hstack(columns)


def _info(layout: Layout, shift: Array) -> Any:
    import mne

    rows = layout.field_rows[layout.primary_fields(placed=True)]
    info = mne.create_info(len(rows), 1.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for channel, row in zip(info["chs"], rows, strict=True):
        channel["loc"] = layout.channels[row].coil_frame()
        channel["loc"][:3] += shift
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    return info
