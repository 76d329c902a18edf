"""The head's pose as auxiliary channels of the raw stream, so that a recording holds it too."""

import logging
import threading
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ..core.block import Array, Block
from ..core.errors import ConfigError, OpmdError, suggest
from ..core.events import TriggerLines
from ..core.frames import require_rigid
from ..core.layout import Channel, Layout
from ..core.settings import Settings
from ..dsp.stages.motion import POSE, TRACKED
from ..dsp.triggers import TriggerDetector, TriggerSettings

log = logging.getLogger(__name__)

_STALE_S = 0.25
_AHEAD_S = 60.0
_CHANNELS = tuple(
    Channel(name, "aux", unit)
    for name, unit in zip((*POSE, TRACKED), (*"mmm", "rad", "rad", "rad", "1"), strict=True)
)
_Number = Annotated[float, Field(ge=-1e6, le=1e6)]
_Row = tuple[_Number, _Number, _Number, _Number]


class PoseSettings(Settings):
    """Where `motion` and `sss.movement` get the head's pose, if the source has none."""

    messages: bool = False
    """Take it from `pose` requests to the daemon."""
    optitrack: Path | None = Field(default=None, examples=["take.csv"])
    """Take it from this OptiTrack Motive export."""
    rigid_body: str | None = Field(default=None, examples=["head"])
    """Which rigid body of that file is the head, if it has several."""
    trigger: str | None = Field(default=None, examples=["TRIG"])
    """The line whose first pulse marks the start of the take, if there are several."""
    offset_s: float = Field(default=0.0, ge=-1e6, le=1e6)
    """How long after that pulse the take starts; with no trigger line, after the first sample.

    With `maxfilter`, it is added to that file's times.
    """
    tracker_to_device: tuple[_Row, _Row, _Row, _Row] | None = Field(
        default=None, examples=[np.eye(4, dtype=int).tolist()]
    )
    """For `sss.movement`: from the tracker's frame to the sensors', unless they are the same."""
    maxfilter: Path | None = Field(default=None, examples=["head.pos"])
    """For `sss.movement`: take the head's track within the array from this MaxFilter file."""
    interpolate: bool = True
    """Move smoothly between that file's rows, as MNE does. MaxFilter holds each until the next."""

    _rigid = field_validator("tracker_to_device")(require_rigid)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.messages and self.optitrack:
            raise ValueError("set either messages or optitrack")
        return self


class PoseRequest(BaseModel):
    """The fields of the op `pose`."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    position: Annotated[list[_Number], Field(min_length=3, max_length=3)]
    quaternion: Annotated[list[_Number], Field(min_length=4, max_length=4)]
    sample: Annotated[int, Field(ge=0, lt=2**63)] | None = None


class PoseInput(ABC):
    """A source of poses, which adds them to blocks as auxiliary channels.

    Rotations count from the first pose, so that no angle wraps.
    """

    def __init__(self, layout: Layout, rate: float) -> None:
        from scipy.spatial.transform import Rotation

        self.layout = replace(layout, channels=(*layout.channels, *_CHANNELS))
        self._rate, self._rotation = rate, Rotation
        self._start: Rotation | None = None
        self._tracked = False

    def add(self, block: Block) -> Block:
        """The block with the pose's rows."""
        rows = np.zeros((len(_CHANNELS), block.samples), block.data.dtype)
        if block.samples:
            self._fill(block, rows)
        self._tracked = self._tracked or bool(rows[-1].any())
        return replace(block, data=np.vstack((block.data, rows)))

    def warning(self) -> str | None:
        """At the end of a run, a warning if no sample had a pose."""
        return None if self._tracked else "No sample had a pose, so no movement was removed."

    @abstractmethod
    def _fill(self, block: Block, rows: Array) -> None: ...

    def _coordinates(self, positions: Array, quaternions: Array) -> Array:
        """(poses, 6), in the order of the channels."""
        rotations = self._rotation.from_quat(quaternions)
        if self._start is None:
            self._start = rotations[0]
        return np.hstack((positions, (rotations * self._start.inv()).as_rotvec()))


class PoseMessages(PoseInput):
    """Poses from `pose` requests. One thread receives them, and another adds them to blocks."""

    def __init__(self, layout: Layout, rate: float) -> None:
        super().__init__(layout, rate)
        self._lock = threading.Lock()
        self._poses: dict[int, Array] = {}
        self._position = 0

    def handle(self, request: PoseRequest) -> dict[str, int]:
        """Answer the op. Samples that have been published stay as they are."""
        if not 0.5 < np.linalg.norm(request.quaternion) < 1.5:
            raise OpmdError("The quaternion is not of length 1. Send a rotation as x, y, z, w.")
        coordinates = self._coordinates(
            np.array([request.position]), np.array([request.quaternion])
        )[0]
        with self._lock:
            sample = max(request.sample or 0, self._position)
            if sample > self._position + _AHEAD_S * self._rate:
                raise OpmdError(
                    f"The run is at sample {self._position}. Give one at most {_AHEAD_S:g} s ahead."
                )
            self._poses[sample] = coordinates
        return {"sample": sample}

    def _fill(self, block: Block, rows: Array) -> None:
        with self._lock:
            self._position = block.stop
            due = sorted(sample for sample in self._poses if sample < block.stop)
            poses = np.array([self._poses[sample] for sample in due])
            for sample in due[:-1]:
                del self._poses[sample]
        if due:
            index = np.arange(block.first, block.stop)
            latest = (np.searchsorted(due, index, side="right") - 1).clip(0)
            age = index - np.array(due)[latest]
            rows[:-1], rows[-1] = poses[latest].T, (age >= 0) & (age <= _STALE_S * self._rate)


class PoseFile(PoseInput):
    """Poses from an OptiTrack export, aligned to the recording by a trigger pulse."""

    def __init__(
        self,
        path: Path,
        settings: PoseSettings,
        triggers: TriggerSettings,
        layout: Layout,
        rate: float,
        lines: TriggerLines | None = None,
    ) -> None:
        from ..formats.vendors.optitrack import read_optitrack

        super().__init__(layout, rate)
        track = read_optitrack(path, settings.rigid_body)
        if len(track.times) < 2:
            raise OpmdError(f"{path} has only one tracked frame. Export the whole take.")
        self._times = track.times + settings.offset_s
        self._poses = self._coordinates(track.positions, track.quaternions)
        intervals = np.diff(track.times)
        # Whether the tracker kept the head from each frame to the next.
        self._unbroken = np.concatenate(([False], intervals < 2.5 * np.median(intervals), [False]))
        self._detector = TriggerDetector(triggers, layout, rate, lines)
        self._line = _aligning_line(settings.trigger, triggers, layout)
        self._zero: int | None = None
        # A trigger is known only once it has settled, and blocks must not decide how soon that is.
        self._settling = max(1, round(max(triggers.min_width_s, triggers.skew_s) * rate)) + 1

    def warning(self) -> str | None:
        if self._zero is None and self._line:
            return (
                f"No pulse on {self._line} marked the start of the take, so no movement was "
                "removed. Check pose.trigger and triggers.threshold_v."
            )
        return super().warning()

    def _fill(self, block: Block, rows: Array) -> None:
        if self._zero is None:
            events = self._detector.process(block)
            pulses = (event.sample for event in events if event.fields["channel"] == self._line)
            self._zero = next(pulses, None) if self._line else block.first
            if self._zero is not None:
                log.info("The motion take starts from sample %d.", self._zero)
        rows[:-1] = self._poses[0, :, None]
        if self._zero is not None:
            since = np.arange(block.first, block.stop) - self._zero
            at = np.flatnonzero(since >= self._settling)
            times = since[at] / self._rate
            rows[:-1, at] = [np.interp(times, self._times, part) for part in self._poses.T]
            rows[-1, at] = self._unbroken[np.searchsorted(self._times, times, side="right")]


def _aligning_line(name: str | None, triggers: TriggerSettings, layout: Layout) -> str | None:
    grouped = {line for group in triggers.groups.values() for line in group}
    lines = [layout.names[row] for row in layout.rows("trigger")]
    lines = [*triggers.groups, *(line for line in lines if line not in grouped)]
    if name in lines or (name is None and len(lines) < 2):
        return name or next(iter(lines), None)
    remedy = suggest(name or "", lines) if lines else "This source has none: use pose.offset_s."
    raise ConfigError(f"pose.trigger must name the line that marks the take's start. {remedy}")


def pose_for(
    settings: PoseSettings,
    triggers: TriggerSettings,
    layout: Layout,
    rate: float,
    live: bool,
    lines: TriggerLines | None = None,
) -> PoseInput | None:
    """None if no pose is asked for, or if the data has its channels, as a recorded run does."""
    if {*POSE, TRACKED} & set(layout.names):
        if settings.optitrack:
            log.info("The data has pose channels, so %s is not read.", settings.optitrack)
        return None
    if settings.optitrack:
        return PoseFile(settings.optitrack, settings, triggers, layout, rate, lines)
    return PoseMessages(layout, rate) if settings.messages and live else None
