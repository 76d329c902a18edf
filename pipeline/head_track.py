"""The head's displacement within the array as channels of the raw stream, for `sss.movement`.

The channels change in steps, since `sss` solves for a new matrix at each change.
"""

import logging
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from ..core.block import Array, Block
from ..core.errors import ConfigError
from ..core.frames import rigid, transformed
from ..core.layout import Layout
from ..dsp.geometry.displacement import DISPLACEMENT, as_values, displacement_rows
from ..dsp.stages.motion import POSE, TRACKED
from ..dsp.stages.sss import Destination
from ..formats.vendors.maxfilter import read_maxfilter
from .pose import PoseSettings

log = logging.getLogger(__name__)

_STEP_S = 0.01
# The size of a step in metres and radians: 0.05 mm at the scalp, which is below what trackers and
# head coils resolve. A head that is nearly still then costs nearly nothing.
_RESOLUTION = np.repeat((5e-5, 5e-4), 3)
# MNE warns from here on: the farther the field is extrapolated, the more noise it gains.
_FAR_M = 0.025
_HEAD_CENTRE_M = (0.0, 0.0, 0.04)
_LATE_START_S = 5.0
_TO_SI = {"mm": 1e-3, "cm": 1e-2, "deg": np.pi / 180}


class HeadTrack(ABC):
    """A source of the head's displacement, which adds it to blocks as auxiliary channels."""

    def __init__(self, layout: Layout, rate: float) -> None:
        self.layout = replace(layout, channels=(*layout.channels, *DISPLACEMENT))
        """With the head where the displacement counts from."""
        self._step = max(1, round(_STEP_S * rate))

    def add(self, block: Block) -> Array:
        """The block's data with the six rows."""
        rows = self._displacement(block) if block.samples else np.empty((0, len(DISPLACEMENT)))
        return np.vstack((block.data, rows.T))

    @abstractmethod
    def _displacement(self, block: Block) -> Array:
        """(samples, 6)."""


class MaxFilterTrack(HeadTrack):
    """The displacement from a `.pos` file, with a raised-cosine move from each row to the next.

    As in MNE, the head starts where the layout has it, unless the file reaches back that far.
    """

    def __init__(
        self,
        path: Path,
        settings: PoseSettings,
        destination: Destination,
        layout: Layout,
        rate: float,
    ) -> None:
        times, transforms = read_maxfilter(path)
        initial = layout.head_transform()
        initial = transforms[0] if initial is None else initial
        mean = _mean_transform(times, transforms)
        target = {"layout": initial, "first": transforms[0], "mean": mean}[destination]
        super().__init__(layout.with_head_at(target), rate)
        self._path, self._rate, self._interpolates = path, rate, settings.interpolate
        self._samples = np.rint((times + settings.offset_s) * rate)
        self._values = as_values(np.linalg.inv(transforms) @ target)
        self._initial: Array | None = as_values(np.linalg.inv(initial[None]) @ target)
        centres = (transformed(np.linalg.inv(each), _HEAD_CENTRE_M) for each in (mean, target))
        if (distance := np.linalg.norm(np.subtract(*centres))) > _FAR_M:
            log.warning(
                "Warning: %s has the head %.0f mm from where it is to be rebuilt, which amplifies "
                "noise. Check that it belongs to these data, or set sss.destination to mean.",
                path,
                1e3 * distance,
            )

    def _displacement(self, block: Block) -> Array:
        if self._initial is not None:
            self._start(block.first, self._initial)
        samples, values, index = self._samples, self._values, np.arange(block.first, block.stop)
        row = np.searchsorted(samples, index, side="right") - 1
        if not self._interpolates:
            return values[row]
        following = np.minimum(row + 1, len(samples) - 1)
        middle = index // self._step * self._step + (self._step - 1) / 2
        share = (middle - samples[row]) / np.maximum(samples[following] - samples[row], 1)
        share = np.sin(np.pi / 2 * share.clip(0, 1))[:, None] ** 2
        return values[row] + _in_steps(share * (values[following] - values[row]))

    def _start(self, first: int, initial: Array) -> None:
        begins_s, ends_s = (self._samples[[0, -1]] - first) / self._rate
        if begins_s > _LATE_START_S or (ends_s < 0 and len(self._samples) > 1):
            log.warning(
                "Warning: %s covers %.1f to %.1f s after the first sample. If it should start "
                "with the data, set pose.offset_s.",
                *(self._path, begins_s, ends_s),
            )
        if begins_s > 0:
            self._samples = np.concatenate(([first], self._samples))
            self._values = np.vstack((initial, self._values))
        self._initial = None


class TrackerTrack(HeadTrack):
    """The displacement from a tracker's pose channels, with no look-ahead.

    The head is where the layout has it at the first tracked pose, and stays put while it is lost.
    """

    def __init__(self, settings: PoseSettings, layout: Layout, rate: float) -> None:
        super().__init__(layout, rate)
        self._rows = [layout.index(name) for name in POSE]
        self._to_si = np.array([_TO_SI.get(layout.channels[row].unit, 1.0) for row in self._rows])
        self._tracked = layout.index(TRACKED) if TRACKED in layout.names else None
        self._to_device = np.array(settings.tracker_to_device or np.eye(4), dtype=float)
        self._from_start: Array | None = None
        self._held = np.zeros((1, len(DISPLACEMENT)))

    def _displacement(self, block: Block) -> Array:
        ticks = np.arange(-block.first % self._step, block.samples, self._step)
        # In single precision, as a recording of the pose would give it.
        poses = block.data[self._rows][:, ticks].T.astype(np.float32) * self._to_si
        known = np.isfinite(poses).all(axis=1)
        if self._tracked is not None:
            known &= block.data[self._tracked, ticks] > 0.5
        values = self._held
        if known.any():
            turns = scipy.spatial.transform.Rotation.from_rotvec(poses[known, 3:]).as_matrix()
            bodies = self._to_device @ np.array([*map(rigid, turns, poses[known, :3])])
            if self._from_start is None:
                self._from_start = np.linalg.inv(bodies[0])
            values = np.vstack((values, _in_steps(as_values(bodies @ self._from_start))))
            self._held = values[-1:]
        return values[np.searchsorted(ticks[known], np.arange(block.samples), side="right")]


def _in_steps(values: Array) -> Array:
    return np.rint(values / _RESOLUTION) * _RESOLUTION


def _mean_transform(times: Array, transforms: Array) -> Array:
    """Each row counts for as long as it holds: there are more of them while the head moves."""
    weights = np.diff(times, append=times[-1]) if len(times) > 1 else None
    turn = scipy.spatial.transform.Rotation.from_matrix(transforms[:, :3, :3]).mean(weights)
    return rigid(turn.as_matrix(), np.average(transforms[:, :3, 3], axis=0, weights=weights))


def head_track_for(
    settings: PoseSettings, destination: Destination, layout: Layout, rate: float
) -> HeadTrack | None:
    """None if nothing tracks the head, or if the data has the channels, as a recorded run does."""
    if displacement_rows(layout):
        if settings.maxfilter:
            log.info("The data has the head's track, so %s is not read.", settings.maxfilter)
        return None
    if settings.maxfilter:
        return MaxFilterTrack(settings.maxfilter, settings, destination, layout, rate)
    if not set(POSE) <= set(layout.names):
        return None
    if destination == "mean":
        raise ConfigError(
            "With a tracker, the head is rebuilt at its first pose. Remove sss.destination, or "
            "give the track as pose.maxfilter."
        )
    return TrackerTrack(settings, layout, rate)
