"""The simulation itself: the sum of all sources, with its parts kept apart."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError
from ...core.layout import Channel
from .body import Body
from .brain import Brain
from .movement import POSE_CHANNELS, Movement
from .rigs import CENTRE_M, build_rig
from .room import room_sources
from .sensors import SensorModel, quantize
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds

# Samples are made in chunks of one size, whatever is asked for, so every bit is repeatable.
_CHUNK = 100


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
        others = [Channel("TRIG", "trigger", "V")]
        others += [Channel("ECG", "aux", "V")] * settings.ecg + POSE_CHANNELS * settings.movement
        self.settings = settings
        self.layout = rig.layout(others)
        self.rate = rig.rate
        self.origin_m, self.radius_m = CENTRE_M, rig.scalp_m
        """The true sphere of the head, in the frame of the layout."""
        self.position = 0
        """Index of the next sample."""
        self.empty_until = 0
        """Before this sample the helmet is empty: no brain, heart, eyes or stimuli."""
        self._sensors = SensorModel(settings, rig, self.layout, seeds)
        self.intrinsic_row = self._sensors.intrinsic_row
        """The row of the sensor with the intrinsic line near 8 Hz."""
        self._brain, self._body = Brain(settings, rig, seeds), Body(settings, rig, seeds)
        points, axes = rig.points, self._sensors.axes
        room = room_sources(settings, rig, seeds)
        self._room_mixture = _Mixture(room, points, axes)
        self._brain_mixture = _Mixture(self._brain.sources, points, axes)
        self._body_mixture = _Mixture(self._body.sources, points, axes)
        self._movement = (
            Movement(room, points, axes, rig.rate, seeds) if settings.movement else None
        )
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

    def _make(self, first: int) -> Array:
        """(4, samples, channels), in the order of the fields of `Parts`."""
        index = np.arange(first, first + _CHUNK)
        times, present = index / self.rate, (index >= self.empty_until) | (not self.empty_until)
        room = self._room_mixture.time_courses(times)
        brain = self._brain_mixture.field(present * self._brain_mixture.time_courses(times))
        interference = self._room_mixture.field(room)
        if self._body.sources:
            body = present * self._body_mixture.time_courses(times)
            interference += self._body_mixture.field(body)
        others = [present * self._brain.trigger(times)]
        if self.settings.ecg:
            others.append(present * self._body.ecg(times))
        if self._movement:
            pose = self._movement.pose(times)
            interference += self._movement.field(pose, room)
            others.extend(pose)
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
    if max(asked) >= rate / 2:
        raise ConfigError(
            f"The rig {settings.rig} runs at {rate:g} Hz and cannot carry {max(asked):g} Hz. "
            f"Choose a frequency below {rate / 2:g} Hz."
        )
