"""The lead field of an MNE forward model."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError, listing
from ...core.layout import Layout
from ..tables.text import require_file
from .read import reading
from .tags import require_whole


class Forward(NamedTuple):
    """A forward model's lead field, and the positions of its dipoles."""

    lead_field: Array
    """(field channels, columns); NaN in the rows of channels that the model lacks."""
    sources: Array
    """(columns, 3): where each column's dipole lies, in metres in the frame of the sensors."""


def read_forward(path: Path, layout: Layout) -> Forward:
    """Read a `-fwd.fif`, and match its channels by exact name."""
    import mne

    require_file(path := Path(path))
    with reading(path, "an MNE forward model"):
        require_whole(path)
        forward = mne.read_forward_solution(path)
    gain, modelled = forward["sol"]["data"], forward["sol"]["row_names"]
    names = [layout.names[row] for row in layout.field_rows]
    rows = {name: row for row, name in enumerate(modelled)}
    if not rows.keys() & set(names):
        raise OpmdError(
            f"{path} is for other channels: it has {listing(modelled)}, and the data has "
            f"{listing(names)}. Make the forward model from a file that `opmd export` wrote."
        )
    absent = np.full(gain.shape[1], np.nan)
    lead_field = np.array([gain[rows[name]] if name in rows else absent for name in names], float)
    sources = forward["source_rr"]
    if forward["coord_frame"] != forward["mri_head_t"]["to"]:
        sources = mne.transforms.apply_trans(forward["mri_head_t"], sources)
    if (to_head := forward["info"]["dev_head_t"]) is not None:
        sources = mne.transforms.apply_trans(np.linalg.inv(to_head["trans"]), sources)
    return Forward(lead_field, np.repeat(sources, gain.shape[1] // len(sources), axis=0))
