"""Interference from the room: magnetic dipoles 1-6 m away."""

import numpy as np

from ...core.block import Array
from .fields import random_directions
from .rigs import Rig
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds, mean_square_field
from .time_courses import ShapedNoise, TimeCourse, band_spectrum, gate, wandering_line

_BURST_S = 0.7
_LOADS = 2


def room_sources(settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> list[Dipoles]:
    def placed(part: str, count: int, picotesla: float, time_course: TimeCourse) -> Dipoles:
        """Equally strong dipoles, which together give `picotesla` RMS over the primaries."""
        rng = seeds.fixed(part)
        positions = random_directions(rng, count) * rng.uniform(1, 6, (count, 1))
        moments = random_directions(rng, count)
        moments *= 1e-12 * picotesla / np.sqrt(count * mean_square_field(rig, positions, moments))
        return Dipoles.magnetic(positions, moments, time_course)

    def line(part: str, hz: float) -> TimeCourse:
        return wandering_line(seeds.varying(part), hz, 0.05, np.zeros(1))

    rng = seeds.fixed("frequencies")
    drift = ShapedNoise(seeds.varying("drift"), 3, rig.rate, _drift_spectrum, frame_s=16)
    resonance = band_spectrum(rng.uniform(10.5, 11.5), 1.0)
    sources = [
        placed("drift", 3, 25, drift),
        placed("vibration", 2, 11, ShapedNoise(seeds.varying("vibration"), 2, rig.rate, resonance)),
        placed("mains", _LOADS, 30, _mains(settings.mains_hz, rig.rate, seeds)),
        placed("line", 1, 15, line("line", rng.uniform(27, 33))),
    ]
    for number, extra in enumerate(settings.lines):
        part = f"new line {number}"
        sources.append(placed(part, 1, extra.pt, gate(extra, line(part, extra.hz))))
    for number, start_s in enumerate(settings.bursts_s):
        part = f"burst {number}"
        sources.append(placed(part, 1, settings.burst_pt, _burst(seeds.varying(part), start_s)))
    return sources


def _drift_spectrum(hz: Array) -> Array:
    return 1 / (1 + (hz / 0.3) ** 2)


def _mains(hz: float, rate: float, seeds: Seeds) -> TimeCourse:
    """Loads on different phases, each with its own harmonics; the odd ones are the stronger."""
    rng = seeds.fixed("loads")
    harmonics = np.array([0.08, 0.2, 0.02, 0.05])[:, None] * rng.uniform(0.5, 1.5, (4, _LOADS))
    below_nyquist = hz * np.arange(2, 6) < rate / 2
    phases = 2 * np.pi * np.arange(_LOADS) / 3 + rng.uniform(-0.5, 0.5, _LOADS)
    return wandering_line(seeds.varying("mains"), hz, 0.02, phases, harmonics[below_nyquist])


def _burst(rng: np.random.Generator, start_s: float) -> TimeCourse:
    """A rattle between 2 and 30 Hz that swells and dies away, with a peak of 1."""
    omega = 2 * np.pi * np.exp(rng.uniform(np.log(2), np.log(30), (24, 1)))
    phase = rng.uniform(0, 2 * np.pi, (24, 1))

    def rattle(lag: Array) -> Array:
        envelope = np.sin(np.pi * np.clip(lag / _BURST_S, 0, 1)) ** 2
        return envelope * np.sin(omega * lag + phase).sum(axis=0, keepdims=True)

    peak = np.abs(rattle(np.linspace(0, _BURST_S, 700))).max()

    def time_course(times: Array) -> Array:
        if times[-1] < start_s or times[0] > start_s + _BURST_S:
            return np.zeros((1, len(times)))
        return rattle(times - start_s) / peak

    return time_course
