"""Interference from the subject: the heart and the eyes."""

import numpy as np

from ...core.block import Array
from .fields import normalize
from .rigs import Rig
from .settings import SimulatorSettings
from .sources import Dipoles, Seeds, mean_square_field
from .time_courses import EventTrain, gaussian_peaks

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


class Body:
    """The magnetic dipoles of the heartbeat and of eye blinks, and the ECG."""

    def __init__(self, settings: SimulatorSettings, rig: Rig, seeds: Seeds) -> None:
        self.sources: list[Dipoles] = []
        period_s = 60 / (settings.heartbeat_bpm or 60)
        self._beats = EventTrain(seeds.varying("heart"), rig.rate, period_s, 0.06)
        # Waves narrow with the square root of the interval (Bazett).
        self._time_scale = period_s**-0.5
        if settings.heartbeat_bpm:
            chest = np.tile(rig.scalp_m * np.array([-0.3, 0.5, -3.3]), (2, 1))
            axes = np.linalg.qr(seeds.fixed("heart").standard_normal((3, 2)))[0].T
            moments = axes * _HEART_T / np.sqrt(mean_square_field(rig, chest, axes))
            self.sources.append(Dipoles.magnetic(chest, moments, self._heart))
        if settings.blinks_per_minute:
            eyes = rig.scalp_m * normalize(np.array([(-0.35, 0.9, -0.4), (0.35, 0.9, -0.4)]))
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
