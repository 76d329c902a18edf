"""The signal to be kept: current dipoles in the head."""

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError
from .fields import normalize, random_directions
from .head import SPHERE_CORTEX
from .rigs import Rig
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds
from .time_courses import EventTrain, ShapedNoise, TimeCourse, band_spectrum, gate, gaussian_peaks

PHANTOM_HZ = 23.0
# Latency and width in seconds, and height, of the auditory M1, M2 and M3.
_AUDITORY = ((0.070, 0.007, -0.4), (0.100, 0.009, 1.0), (0.150, 0.014, -0.45))
_PULSE_S, _PULSE_V = 0.02, 5.0
# The same of an epileptic spike and its slow wave.
_SPIKE, _SPIKE_NAM = ((0.0, 0.0085, 1.0), (0.12, 0.042, -0.4)), 400


class Brain:
    """The sources of a scene, and the trigger line of its stimuli."""

    def __init__(self, settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> None:
        self._rig, self._seeds = rig, seeds
        self._stimuli: EventTrain | None = None
        self.sources: list[Dipoles] = []
        self.positions: dict[str, Array] = {}
        """By part, the (dipoles, 3) positions from the centre of the head."""
        if settings.scene == "head":
            self._add_head()
        elif settings.scene == "phantom":
            position = self._under_the_array("phantom")
            if settings.phantom_m is not None:
                position = np.array([settings.phantom_m])
            if not rig.head.contains(position):
                limit = "inside the skull" if settings.worn else f"within {rig.scalp_m} m of it"
                raise ConfigError(f"simulate.phantom_m must lie off the centre and {limit}.")
            self._add("phantom", position, settings.phantom_nam, _sine(PHANTOM_HZ))
        for number, tone in enumerate(settings.brain_tones):
            part = f"brain tone {number}"
            self._add(part, self._under_the_array(part), tone.nam, gate(tone, _sine(tone.hz)))
        if settings.spikes_per_minute:
            period_s = 60 / settings.spikes_per_minute
            spikes = EventTrain(seeds.varying("spikes"), rig.rate, period_s, 0.5)
            self._add(
                "spikes",
                self._under_the_array("spikes"),
                _SPIKE_NAM,
                lambda times: gaussian_peaks(spikes.lags(times), _SPIKE)[None],
            )
        for number, seizure in enumerate(settings.seizures):
            part, discharge = f"seizure {number}", gate(seizure, _discharge, ramp_s=1)
            self._add(part, self._under_the_array(part), seizure.nam, discharge)

    def trigger(self, times: Array) -> Array:
        """(samples,) in volts: a pulse that rises at each stimulus."""
        if self._stimuli is None:
            return np.zeros(len(times))
        lags = self._stimuli.lags(times) + 0.5 / self._rig.rate
        return np.where(((lags > 0) & (lags < _PULSE_S)).any(axis=0), _PULSE_V, 0.0)

    def _add_head(self) -> None:
        rng, rate, scalp = self._seeds.fixed("cortex"), self._rig.rate, self._rig.scalp_m
        fit_inside = self._rig.head.fit_inside

        def ongoing(part: str, positions: Array, nam: float, spectrum: TimeCourse) -> None:
            time_course = ShapedNoise(self._seeds.varying(part), len(positions), rate, spectrum)
            self._add(part, positions, nam, time_course)

        def bilateral(right: tuple[float, float, float]) -> Array:
            positions = np.array(right) * [(1, 1, 1), (-1, 1, 1)] + rng.normal(0, 0.08, (2, 3))
            return fit_inside(0.65 * scalp * normalize(positions))

        cortex = random_directions(rng, 40)
        cortex[:, 2] = np.abs(cortex[:, 2])
        cortex = fit_inside(cortex * (scalp * rng.uniform(0.35, SPHERE_CORTEX, (40, 1))))
        ongoing("background", cortex, 3, lambda hz: 1 / np.sqrt((1 + hz) * (1 + (hz / 80) ** 2)))
        occipital = bilateral((0.3, -0.8, 0.5))
        ongoing("alpha", occipital, 15, band_spectrum(rng.uniform(9.5, 10.5), 0.7))
        ongoing("beta", bilateral((0.55, 0.05, 0.8)), 6, band_spectrum(rng.uniform(19, 21), 2.5))
        self._stimuli = EventTrain(self._seeds.varying("stimuli"), rate, 0.7, 0.2)
        self._add("auditory", bilateral((0.9, 0.0, 0.35)), 40, self._stimuli.paired(_AUDITORY))

    def _under_the_array(self, part: str) -> Array:
        rng = self._seeds.fixed(f"place of {part}")
        upward = np.append(rng.uniform(-0.6, 0.6, 2), 1.0)
        distance = rng.uniform(0.55, SPHERE_CORTEX) * self._rig.scalp_m
        return self._rig.head.fit_inside(distance * normalize(upward)[None])

    def _add(self, part: str, positions: Array, nam: float, time_course: TimeCourse) -> None:
        # Tangential, since a radial dipole has no field outside a sphere.
        directions = random_directions(self._seeds.fixed(part), len(positions))
        moments = 1e-9 * nam * normalize(np.cross(positions, directions))
        self.sources.append(Dipoles(self._rig.head.dipoles(positions, moments), time_course))
        self.positions[part] = positions


def _sine(hz: float) -> TimeCourse:
    return lambda times: np.sin(2 * np.pi * hz * times)[None]


def _discharge(times: Array) -> Array:
    return (np.sin(2 * np.pi * 3 * times) + 0.5 * np.sin(2 * np.pi * 6 * times))[None]
