"""MNE's bases of spherical harmonics, at the primaries that have a position."""

from typing import Any

import numpy as np

from ...core.block import Array
from ...core.layout import Layout

NEEDS_POSITIONS = "It needs the positions of the sensors: give them with --layout."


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
) -> tuple[Array, int]:
    """(placed primaries, moments), and how many of them, first, are of sources inside."""
    from mne.preprocessing import compute_maxwell_basis

    basis, _, _, inside = compute_maxwell_basis(
        _info(layout, np.zeros(3)),
        origin,  # pyright: ignore[reportArgumentType]
        *orders,
        coord_frame="meg",
        regularize="in" if regularize else None,  # pyright: ignore[reportArgumentType]
        bad_condition="ignore",
        verbose="error",
    )
    return basis / np.linalg.norm(basis, axis=0), inside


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
