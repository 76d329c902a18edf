"""Interference from the subject: the heart, the eyes, and the cables that they pull at."""

import numpy as np

from ...core.block import Array
from .fields import normalize
from .rigs import Rig
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds, mean_square_field
from .time_courses import EventTrain, TimeCourse, gaussian_peaks, rattle

# Latency and width in seconds at 60 beats a minute, and height, of the P, Q, R, S and T waves.
# The heart's vector turns during a beat, so its second axis has another waveform.
_MAIN_AXIS = (
    (-0.16, 0.025, 0.1),
    (-0.025, 0.008, -0.12),
    (0, 0.01, 1),
    (0.028, 0.009, -0.25),
    (0.26, 0.045, 0.25),
)
_CROSS_AXIS = ((-0.012, 0.009, 0.25), (0.016, 0.009, -0.25), (0.25, 0.045, 0.1))
_BLINK = ((0.0, 0.045, 1.0), (0.09, 0.08, 0.4))
# RMS over the primaries, and the R wave's height. Assumed: no measurement with OPMs was found.
_HEART_T, _BLINK_T, _ECG_V = 2e-12, 1.5e-12, 1e-3
# A rub's length, band and RMS. Assumed: that cables disturb sensors is reported, but not how much.
_RUB_S, _RUB_HZ, _RUB_T = 1.0, (1, 10), 6e-12


class Body:
    """The magnetic dipoles of the heartbeat and of eye blinks, and the ECG."""

    def __init__(self, settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> None:
        self.sources: list[Dipoles] = []
        bpm = settings.effective("heartbeat_bpm")
        period_s = 60 / (bpm or 60)
        self._beats = EventTrain(seeds.varying("heart"), rig.rate, period_s, 0.06)
        # Waves narrow with the square root of the interval (Bazett).
        self._time_scale = period_s**-0.5
        if bpm:
            chest = np.tile(rig.scalp_m * np.array([-0.3, 0.5, -3.3]), (2, 1))
            axes = np.linalg.qr(seeds.fixed("heart").standard_normal((3, 2)))[0].T
            moments = axes * _HEART_T / np.sqrt(mean_square_field(rig, chest, axes))
            self.sources.append(Dipoles.magnetic(chest, moments, self._heart))
        if settings.blinks_per_minute:
            eyes = rig.head.scalp(normalize(np.array([(-0.35, 0.9, -0.4), (0.35, 0.9, -0.4)])))
            lids = np.array([(1.0, 0.2, 0.0), (1.0, -0.2, 0.0)])
            period_s = 60 / settings.blinks_per_minute
            blinks = EventTrain(seeds.varying("eyes"), rig.rate, period_s, 0.5)
            moments = lids * _BLINK_T / np.sqrt(mean_square_field(rig, eyes, lids))
            self.sources.append(Dipoles.magnetic(eyes, moments, blinks.paired(_BLINK)))

    def ecg(self, times: Array) -> Array:
        """(samples,) in volts."""
        return _ECG_V * self._heart(times)[0]

    def _heart(self, times: Array) -> Array:
        lags = self._beats.lags(times) * self._time_scale
        return np.stack((gaussian_peaks(lags, _MAIN_AXIS), gaussian_peaks(lags, _CROSS_AXIS)))


class Cables:
    """Rubs of the sensors' cables, at random times. Each disturbs the channels of one sensor."""

    def __init__(self, per_minute: float, rig: Rig, seeds: Seeds) -> None:
        self._rng, self._period_s = seeds.varying("cables"), 60 / per_minute
        self._sensors, self._primaries = rig.sensors, rig.primaries
        self._draw(after_s=0.0)

    def field(self, times: Array) -> Array:
        """(samples, channels). `times` span less than the pause between two rubs."""
        if times[0] > self._start_s + _RUB_S:
            self._draw(self._start_s)
        return self._time_course(times).T * self._pattern

    def _draw(self, after_s: float) -> None:
        rng = self._rng
        self._start_s = after_s + self._period_s * rng.uniform(0.65, 1.35)
        self._time_course: TimeCourse = rattle(rng, self._start_s, _RUB_S, *_RUB_HZ)
        rubbed = self._sensors == self._sensors[rng.integers(self._primaries)]
        rms = self._time_course(self._start_s + np.linspace(0, _RUB_S, 200)).std()
        self._pattern = rubbed * rng.normal(0, _RUB_T / rms, len(rubbed))
