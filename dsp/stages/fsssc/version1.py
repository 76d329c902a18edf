"""The filter of a run that was cleaned by version 1 of this stage, so that its gain stays the same.

There G came from a grid in a sphere, a model held only the patterns that were added to the
calibration's, and γ doubled `boost` times in each bin.
"""

import numpy as np

from ....core.changes import Arrays
from ...framework.stage import StageContext
from ...geometry.covariances import find_geometry
from .covariance import BrainCovariance
from .model import Components, FieldModel
from .room import Room
from .settings import USUAL_GAMMA, FssscSettings


def is_model(arrays: Arrays) -> bool:
    return "boost" in arrays


def field_model(
    live: Arrays | None,
    room: Room | None,
    settings: FssscSettings,
    context: StageContext,
    size: int,
) -> FieldModel | None:
    """From a stored model of version 1, or its calibration, or both."""
    if (levels := live["levels"] if live else room.levels if room else None) is None:
        return None
    channels, bins = len(levels), size // 2 + 1
    calibrated = room.components if room else Components.collect([], channels)
    added = Components(live["bins"], live["patterns"]) if live else Components.collect([], channels)
    order = np.argsort(np.r_[calibrated.bins, added.bins], kind="stable")
    components, factor = calibrated + added, np.zeros((channels, 0))
    if geometry := find_geometry(context.layout, context.head):
        brain = geometry.brain / np.outer(levels, levels)
        gains, axes = np.linalg.eigh(brain / brain.diagonal()[geometry.primary].mean())
        factor = BrainCovariance(axes, np.maximum(gains, 0)).factor * levels[:, None]
    rows = context.layout.field_rows
    return FieldModel(
        levels=levels,
        shape=room.shape if room else np.ones(bins),
        known=np.ones(channels, bool)
        & (room.usable if room else True)
        & (live["known"] if live else True),
        bins=components.bins,
        patterns=components.patterns,
        calibrated=order < len(calibrated),
        brains=factor[None],
        band=np.zeros(bins, int),
        protection=settings.protection * 2.0 ** (live["boost"] if live else np.zeros(bins)),
        expected=np.full(bins, USUAL_GAMMA),
        mean_protection=np.array([settings.protection]),
        projected=np.zeros((channels, 0)),
        axes=np.nan_to_num(context.layout.orientations[rows]),
        curvature=np.zeros((channels, 0)),
    )
