"""Interference from the room: magnetic dipoles 1-6 m away, few if it is quiet and many if busy."""

import numpy as np

from ...core.block import Array
from .fields import random_directions
from .rigs import Rig
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds, mean_square_field
from .time_courses import (
    ShapedNoise,
    TimeCourse,
    band_spectrum,
    gate,
    rattle,
    wander,
    wandering_line,
)

_BURST_S = 0.7
_LOADS = 2
# A busy room, after published spectra: walls, pumps and traffic, most only a few times the floor.
_HUMPS, _HUMP_HZ, _HUMP_WIDTH_HZ, _HUMP_PT = 12, (3, 40), (0.3, 5), (0.05, 1.0)
_CONTINUUM, _CONTINUUM_PT = 4, 0.6
_WHITE = 3


def room_sources(settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> list[Dipoles]:
    def placed(
        part: str, count: int, picotesla: float, time_course: TimeCourse, farthest_m: float = 6
    ) -> Dipoles:
        """Equally strong dipoles, which together give `picotesla` RMS over the primaries."""
        rng = seeds.fixed(part)
        positions = random_directions(rng, count) * rng.uniform(1, farthest_m, (count, 1))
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
    if settings.worn:
        rng = seeds.fixed("humps")
        for part in (f"hump {number}" for number in range(_HUMPS)):
            shape = rng.uniform(*_HUMP_HZ), rng.uniform(*_HUMP_WIDTH_HZ)
            hump = _swelling_hump(seeds.varying(part), rig.rate, *shape)
            sources.append(placed(part, 1, np.exp(rng.uniform(*np.log(_HUMP_PT))), hump, 3))
        noise = ShapedNoise(seeds.varying("continuum"), _CONTINUUM, rig.rate, _continuum_spectrum)
        sources.append(placed("continuum", _CONTINUUM, _CONTINUUM_PT, noise, 3))
    if density := settings.effective("broadband_ft"):
        white = ShapedNoise(seeds.varying("white"), _WHITE, rig.rate, np.ones_like, frame_s=1)
        sources.append(placed("white", _WHITE, 1e-3 * density * np.sqrt(rig.rate / 2), white, 3))
    for number, extra in enumerate(settings.lines):
        part = f"new line {number}"
        sources.append(placed(part, 1, extra.pt, gate(extra, line(part, extra.hz))))
    for number, start_s in enumerate(settings.bursts_s):
        part = f"burst {number}"
        burst = rattle(seeds.varying(part), start_s, _BURST_S, 2, 30)
        sources.append(placed(part, 1, settings.burst_pt, burst))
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


def _continuum_spectrum(hz: Array) -> Array:
    return 1 / np.sqrt(1 + hz**2)


def _swelling_hump(rng: np.random.Generator, rate: float, hz: float, width_hz: float) -> TimeCourse:
    """A resonance with wide skirts, whose size comes and goes."""
    noise = ShapedNoise(rng, 1, rate, lambda f: 1 / (1 + ((f - hz) / width_hz) ** 2))
    swell = wander(rng, 1, 0.02, 0.1)
    return lambda times: noise(times) * np.exp(0.5 * swell(times))
