"""The simulation itself: the sum of all sources, with its parts kept apart."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError
from ...core.frames import as_vector
from ...core.layout import Channel, Layout
from .body import Body, Cables
from .brain import Brain
from .coils import HALO_CHANNELS, Halo, HeadCoils, misplaced
from .movement import POSE_CHANNELS, Movement, Seat, rotations
from .rigs import CENTRE_M, Rig, build_rig, on_shaped_head
from .room import room_sources
from .sensors import SensorModel, quantize
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds

# Samples are made in chunks of one size, whatever is asked for, so every bit is repeatable.
_CHUNK = 100
# A worn helmet takes this long to go to its stand, or back.
_HANDOVER_S = 0.5
# Within a fixed array the head holds each pose for so many samples.
_POSE_STEP = 50


@dataclass(frozen=True, eq=False)
class Parts:
    """Simulated samples and their ground truth, each (channels, samples) in SI units.

    On a healthy field channel the last three add up to `data`.
    """

    data: Array
    """As digitised, with the triggers, the auxiliary channels and any faults."""
    brain: Array
    interference: Array
    noise: Array
    """The sensors' own, with the converter's rounding."""

    @property
    def flipped(self) -> Array:
        """`data` with the brain's sign reversed, on the very same noise."""
        return self.data - 2 * self.brain


class Simulation:
    """A generator of simulated samples, which depend on the settings but not on block size."""

    def __init__(self, settings: SimulatorSettings) -> None:
        rig, seeds = build_rig(settings.rig), Seeds(settings.room, settings.time_course_seed)
        _check_frequencies(settings, rig.rate)
        if settings.worn:
            rig = on_shaped_head(rig)
        others = [Channel("TRIG", "trigger", "V")]
        others += [Channel("ECG", "aux", "V")] * settings.ecg + POSE_CHANNELS * settings.movement
        others += HALO_CHANNELS * (settings.coils == "halo")
        self.settings = settings
        self.layout = rig.layout(others)
        self._rig = rig = misplaced(rig, settings, seeds)
        self.halo = Halo(settings, rig, seeds) if settings.coils == "halo" else None
        self.head_coils = None
        if settings.coils and not self.halo:
            self.head_coils = HeadCoils(settings, rig, seeds)
            self.layout = replace(self.head_coils.digitised, channels=self.layout.channels)
        self.rate = rig.rate
        self.origin_m, self.radius_m = CENTRE_M, rig.scalp_m
        """The head's centre in the frame of the layout, and its mean radius."""
        self.position = 0
        """Index of the next sample."""
        self.empty_until = 0
        """Before this sample the helmet is empty: no subject, and a worn one is on its stand."""
        self._sensors = SensorModel(settings, rig, self.layout, seeds)
        self.intrinsic_row = self._sensors.intrinsic_row
        """The row of the sensor with the intrinsic line near 8 Hz."""
        self._brain, self._body = Brain(settings, rig, seeds), Body(settings, rig, seeds)
        self.dipoles_m = {part: at + CENTRE_M for part, at in self._brain.positions.items()}
        """The brain's (dipoles, 3) in the layout's frame, by part, such as "auditory"."""
        self.true_axes = self._sensors.axes
        """(field channels, 3): the sensitive axes on the stand, each as long as its gain."""
        rubs = settings.effective("rubs_per_minute")
        self._cables = Cables(rubs, rig, seeds) if rubs else None
        self._mix(rig, seeds)
        # The sensors have been on for a while, so their filters start from a chunk before 0.
        self._chunk = self._make(-_CHUNK)

    def next(self, samples: int) -> Parts:
        parts = np.empty((4, samples, len(self.layout)))
        done = 0
        while done < samples:
            at = self.position % _CHUNK
            if at == 0:
                self._chunk = self._make(self.position)
            count = min(samples - done, _CHUNK - at)
            parts[:, done : done + count] = self._chunk[:, at : at + count]
            done += count
            self.position += count
        return Parts(*parts.transpose(0, 2, 1))

    def true_layout(self) -> Layout:
        """The positions, axes and gains that the sensors really have, and where the head is."""
        channels = list(self.layout.channels)
        for row, vector in enumerate(self.true_axes * self._sensors.rezeroed[:, None]):
            gain, position = float(np.linalg.norm(vector)), self._rig.points[row] + CENTRE_M
            place = {"position": as_vector(position), "orientation": as_vector(vector / gain)}
            channels[row] = replace(channels[row], gain=gain, **place)
        head = self.head_coils.truth if self.head_coils else self.layout
        return replace(head, channels=tuple(channels))

    def _mix(self, rig: Rig, seeds: Seeds) -> None:
        """Find the patterns of all sources. The room's are on each of the sensors' components."""
        settings, sensors, count = self.settings, self._sensors, len(rig.names)
        rows = np.tile(np.arange(count), len(sensors.components))
        points, axes = rig.points[rows], np.vstack(sensors.components)
        moves = rows < (rig.on_helmet if settings.worn else count)
        room = room_sources(settings, rig, seeds)
        self._stand_mixture = _Mixture(room, points, axes)
        if settings.off_stand:
            seat = Seat.off_stand(seeds)
            room = [seat.view(source) for source in room]
            points, axes = seat.sensors(points, axes * sensors.rezeroed[rows, None], moves)
        self._room_mixture = _Mixture(room, points, axes)
        coils = self.halo or self.head_coils
        self._coil_mixture = coils and _Mixture([coils.source], points, axes)
        self._brain_mixture = _Mixture(self._brain.sources, points[:count], axes[:count])
        self._body_mixture = _Mixture(self._body.sources, points[:count], axes[:count])
        self._movement = None
        if settings.movement or settings.effective("turn_deg"):
            moving = axes * moves[:, None] * (not settings.fixed_array)
            self._movement = Movement(settings, room, points, moving, rig.rate, seeds)
        self._on_head = 1.0
        self._first_pose: Array | None = None

    def _room_field(self, times: Array, present: Array) -> tuple[Array, Array | None]:
        """The room's and the coils' field as the sensors give it, and the pose if it changes."""
        room, pose = self._room_mixture.time_courses(times), None
        field = self._room_mixture.field(room)
        if self._movement:
            pose = self._movement.pose(times)
            field += self._movement.field(pose, room)
        if self.settings.worn and not (present[0] and self._on_head == 1):
            steps = np.arange(1, _CHUNK + 1) * (1 if present[0] else -1)
            on_head = np.clip(self._on_head + steps / (_HANDOVER_S * self.rate), 0, 1)
            self._on_head, share = on_head[-1], np.sin(np.pi / 2 * on_head) ** 2
            field += (1 - share[:, None]) * (self._stand_mixture.field(room) - field)
            pose = None if pose is None else share * pose
        if coils := self._coil_mixture:
            field += coils.field(present * coils.time_courses(times))
        return self._sensors.respond(field), pose

    def _within_array(self, sources: Array, pose: Array) -> tuple[Array, Array]:
        """The field of a head that moves from where the layout has it, and its pose."""
        if self._first_pose is None:
            self._first_pose = pose[:, :1]
        steps, fields = (pose - self._first_pose)[:, ::_POSE_STEP].T, []
        parts = np.hsplit(sources, len(steps))
        for shift, turn, part in zip(steps[:, :3], rotations(steps[:, 3:]), parts, strict=True):
            seen = (self._rig.points - shift) @ turn, self.true_axes @ turn
            fields.append(_Mixture(self._brain.sources, *seen).field(part))
        steps[:, :3] += CENTRE_M
        return np.vstack(fields), np.repeat(steps, _POSE_STEP, axis=0).T

    def _make(self, first: int) -> Array:
        """(4, samples, channels), in the order of the fields of `Parts`."""
        index = np.arange(first, first + _CHUNK)
        times, present = index / self.rate, (index >= self.empty_until) | (not self.empty_until)
        sources = present * self._brain_mixture.time_courses(times)
        interference, pose = self._room_field(times, present)
        if self.settings.fixed_array and pose is not None and first >= 0:
            brain, pose = self._within_array(sources, pose)
        else:
            brain = self._brain_mixture.field(sources)
        if self._body.sources:
            body = present * self._body_mixture.time_courses(times)
            interference += self._body_mixture.field(body)
        if self._cables:
            interference += present[:, None] * self._cables.field(times)
        others = [present * self._brain.trigger(times)]
        if self.settings.ecg:
            others.append(present * self._body.ecg(times))
        if self.settings.movement and pose is not None:
            others.extend(pose)
        if self.halo:
            others.extend(present * line for line in self.halo.lines(times))
        brain, interference, noise = self._sensors.measure(times, brain, interference)
        if hz := self.settings.tone_hz:
            interference += 1e-12 * self.settings.tone_pt * np.sin(2 * np.pi * hz * times)[:, None]

        chunk = np.zeros((4, _CHUNK, len(self.layout)))
        fields = chunk[:, :, : brain.shape[1]]
        signal = brain + interference
        fields[0] = quantize(signal + noise)
        fields[1], fields[2], fields[3] = brain, interference, fields[0] - signal
        chunk[0, :, brain.shape[1] :] = np.transpose(others)
        self._sensors.apply_faults(times, chunk[0])
        return chunk


class _Mixture:
    """Groups of dipoles, with their lead fields on the sensors."""

    def __init__(self, sources: list[Dipoles], points: Array, axes: Array) -> None:
        self._sources = sources
        patterns = [source.field(points, axes).T for source in sources]
        self._patterns = np.vstack([np.empty((0, len(points))), *patterns])

    def time_courses(self, times: Array) -> Array:
        time_courses = [source.time_course(times) for source in self._sources]
        return np.concatenate([np.empty((0, len(times))), *time_courses])

    def field(self, time_courses: Array) -> Array:
        """(samples, channels)."""
        return time_courses.T @ self._patterns


def _check_frequencies(settings: SimulatorSettings, rate: float) -> None:
    asked = [tone.hz for tone in (*settings.lines, *settings.brain_tones)] + [settings.tone_hz or 0]
    asked += settings.coils_hz
    if max(asked) >= rate / 2:
        raise ConfigError(
            f"The rig {settings.rig} runs at {rate:g} Hz and cannot carry {max(asked):g} Hz. "
            f"Choose a frequency below {rate / 2:g} Hz."
        )
