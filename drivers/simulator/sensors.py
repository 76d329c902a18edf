"""What real sensors and their converter do to the field, unknown to the layout."""

import numpy as np

from ...core.block import Array
from ...core.layout import Layout
from .courses import Seeds, wander, wandering_line
from .fields import directions, unit
from .rigs import LIMIT_T, Rig
from .settings import SimulatorSettings

_STEP_T = LIMIT_T / 2**15
_CONVERSION_S = 4e-6
_CARD_CHANNELS = 32
_NOISY_T_PER_ROOT_HZ = 1e-12


class _FirstOrder:
    """y[n] = pole·y[n-1] + Σ taps[k]·x[n-k], with other coefficients in each column."""

    def __init__(self, pole: Array, taps: list[Array]) -> None:
        self._pole, self._taps = pole, taps
        self._past = np.zeros((len(taps) - 1, len(pole)))
        self._last = np.zeros(len(pole))

    def __call__(self, x: Array) -> Array:
        padded = np.concatenate((self._past, x))
        self._past = padded[len(x) :]
        y = self._taps[0] * x
        for lag, tap in enumerate(self._taps[1:], 1):
            y += tap * padded[len(self._past) - lag : -lag]
        last = self._last
        for row in y:
            row += self._pole * last
            last = row
        self._last = last.copy()
        return y


class Sensors:
    """Arrays are (samples, field channels)."""

    def __init__(self, settings: SimulatorSettings, rig: Rig, layout: Layout, seeds: Seeds) -> None:
        rng, count = seeds.fixed("sensors"), len(rig.names)
        tilt = unit(np.cross(rig.axes, directions(rng, count))) * rng.normal(
            0, np.radians(2), (count, 1)
        )
        self.axes = unit(rig.axes + tilt) * rng.normal(1, 0.03, (count, 1))
        """The true sensitive axes, each as long as its channel's gain."""
        self._rig, self._settings = rig, settings
        self._floor = rng.uniform(9e-15, 18e-15, count) * np.sqrt(rig.rate / 2)
        corner_hz = np.clip(rng.normal(135, 12, count), 100, 170)
        skew_s = _CONVERSION_S * (-np.arange(1, count + 1) % _CARD_CHANNELS)
        self._filter = _sensor_filter(corner_hz, skew_s, rig.rate)
        self.intrinsic_row = int(rng.integers(rig.primaries))
        """The row with the intrinsic line."""
        self._hum = wandering_line(seeds.varying("hum"), rng.uniform(7.8, 8.2), 0.05, np.zeros(1))
        self._coupling = wander(seeds.varying("coupling"), count - rig.primaries, 0.003, 0.012)
        self._white, self._hiss = seeds.varying("floor"), seeds.varying("faults")
        self._faults = [(layout.index(fault.channel), fault) for fault in settings.faults]

    def sense(self, times: Array, brain: Array, interference: Array) -> list[Array]:
        """Return both fields as the sensors pass them on, and the sensors' own noise."""
        interference[:, self.intrinsic_row] += 8e-12 * self._hum(times)[0]
        white = self._floor * self._white.standard_normal(brain.shape, dtype=np.float32)
        parts = np.hsplit(self._filter(np.hstack((brain, interference, white))), 3)
        if drift := self._settings.coupling_drift:
            gain = 1 + drift * self._coupling(times).T
            for part in parts[:2]:
                part[:, self._rig.primaries :] *= gain
        return parts

    def digitise(self, field: Array) -> Array:
        return np.rint(field / _STEP_T) * _STEP_T

    def fail(self, times: Array, data: Array) -> None:
        """Apply the faults to (samples, channels), and saturate the field channels."""
        for row, fault in self._faults:
            within = (times >= fault.start_s) & (times < fault.end_s)
            if fault.kind == "noisy":
                spread = _NOISY_T_PER_ROOT_HZ * np.sqrt(self._rig.rate / 2)
                data[within, row] += self.digitise(self._hiss.normal(0, spread, within.sum()))
            else:
                data[within, row] = {"flat": 0.0, "railed": LIMIT_T, "nan": np.nan}[fault.kind]
        fields = data[:, : len(self.axes)]
        np.clip(fields, -LIMIT_T, LIMIT_T, out=fields)


def _sensor_filter(corner_hz: Array, skew_s: Array, rate: float) -> _FirstOrder:
    """For brain, interference and white noise side by side, so that one recursion serves all."""
    # The exact response of a first-order low-pass to an input that is linear between samples.
    decay = 2 * np.pi * corner_hz / rate
    pole = np.exp(-decay)
    now = 1 - (1 - pole) / decay
    before = 1 - pole - now
    late = skew_s * rate
    field = [pole, now * (1 - late), before * (1 - late) + now * late, before * late]
    # The floor rises as 1/f in amplitude from 3 Hz down to 0.5 Hz.
    floor = [np.exp(-2 * np.pi * 0.5 / rate), 1.0, -np.exp(-2 * np.pi * 3 / rate), 0.0]
    pole, *taps = (
        np.concatenate((ours, ours, np.full(len(ours), theirs)))
        for ours, theirs in zip(field, floor, strict=True)
    )
    return _FirstOrder(pole, taps)
