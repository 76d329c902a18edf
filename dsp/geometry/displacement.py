"""The head's displacement within the array, as six auxiliary channels.

It is the rigid motion x → R·x + t, in the frame of the sensors, that takes the head from where the
layout has it to where it is. The channels hold t in metres and R as a rotation vector in radians.
"""

import numpy as np
import scipy

from ...core.block import Array
from ...core.frames import rigid
from ...core.layout import Channel, Layout

DISPLACEMENT = tuple(
    Channel(f"head_{part}", "aux", "rad" if part.startswith("r") else "m")
    for part in ("x", "y", "z", "rx", "ry", "rz")
)


def displacement_rows(layout: Layout) -> list[int] | None:
    """The rows of the six channels, if the layout has them all."""
    if not {channel.name for channel in DISPLACEMENT} <= set(layout.names):
        return None
    return [layout.index(channel.name) for channel in DISPLACEMENT]


def as_motion(values: Array) -> Array:
    """The 4 × 4 transform of one sample's six values."""
    return rigid(scipy.spatial.transform.Rotation.from_rotvec(values[3:]).as_matrix(), values[:3])


def as_values(motions: Array) -> Array:
    """(motions, 6), from (motions, 4, 4)."""
    turns = scipy.spatial.transform.Rotation.from_matrix(motions[:, :3, :3]).as_rotvec()
    return np.hstack((motions[:, :3, 3], turns))
