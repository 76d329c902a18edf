"""The imperfections of real sensors and their converter, which the layout does not show."""

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError
from ...core.layout import Layout
from .fields import normalize, random_directions
from .rigs import LIMIT_T, Rig
from .settings import SimulatorSettings
from .sources import Seeds
from .time_courses import wander, wandering_line

_STEP_T = LIMIT_T / 2**15
_CONVERSION_S = 4e-6
_CARD_CHANNELS = 32
_NOISY_T_PER_ROOT_HZ = 1e-12
# On a worn helmet: the spread of the sensors' delays, 0.1 ms RMS; the change in gain when they are
# zeroed again; and a line from their electronics, which is no smooth field.
_MAX_DELAY_S = 0.35e-3
_REZEROED_GAIN = 0.01
_PICKUP_HZ, _PICKUP_T = 77.0, 0.5e-12


class _FirstOrderFilter:
    """A first-order recursive filter with its own coefficients in each column.

    y[n] = pole·y[n-1] + Σ taps[k]·x[n-k]. SciPy's filters have one set for all columns.
    """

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


class SensorModel:
    """The sensors' gain and orientation errors, nonlinearity, bandwidth, skew, noise and faults.

    Arrays are (samples, field channels), in tesla.
    """

    def __init__(self, settings: SimulatorSettings, rig: Rig, layout: Layout, seeds: Seeds) -> None:
        rng, count = seeds.fixed("sensors"), len(rig.names)
        across = normalize(np.cross(rig.axes, random_directions(rng, count)))
        tilt = across * rng.normal(0, np.radians(2), (count, 1))
        self.axes = normalize(rig.axes + tilt) * rng.normal(1, 0.03, (count, 1))
        """The true sensitive axes, each as long as its channel's gain."""
        self._set_askew(settings, layout, seeds)
        self.rezeroed = np.ones(count)
        """The factor on each channel's gain once the helmet has left its stand."""
        if settings.off_stand:
            self.rezeroed = seeds.varying("zeroing").normal(1, _REZEROED_GAIN, count)
        self._half_width_t = 1e-9 * settings.effective("resonance_nt")
        self.components = [self.axes]
        """The axes of the field's components that matter: the sensitive one, the beam, a third."""
        if self._half_width_t:
            beams = normalize(np.cross(self.axes, random_directions(seeds.fixed("beams"), count)))
            self.components += [beams, np.cross(beams, normalize(self.axes))]
        self._rig, self._settings = rig, settings
        self._noise_std = rng.uniform(9e-15, 18e-15, count) * np.sqrt(rig.rate / 2)
        corner_hz = np.clip(rng.normal(135, 12, count), 100, 170)
        skew_s = _CONVERSION_S * (-np.arange(1, count + 1) % _CARD_CHANNELS)
        self._pickup = None
        if settings.worn:
            skew_s += seeds.fixed("delays").uniform(0, _MAX_DELAY_S, count)[rig.sensors]
            pattern = seeds.fixed("pickup").normal(0, _PICKUP_T, count)
            line = wandering_line(seeds.varying("pickup"), _PICKUP_HZ, 0.03, np.zeros(1))
            self._pickup = pattern, line
        self._filter = _sensor_filter(corner_hz, skew_s, rig.rate)
        self.intrinsic_row = int(rng.integers(rig.primaries))
        """The row with the intrinsic line."""
        line_hz = rng.uniform(7.8, 8.2)
        self._intrinsic_line = wandering_line(seeds.varying("hum"), line_hz, 0.05, np.zeros(1))
        self._coupling = wander(seeds.varying("coupling"), count - rig.primaries, 0.003, 0.012)
        self._noise_rng, self._fault_rng = seeds.varying("floor"), seeds.varying("faults")
        self._faults = [(layout.index(fault.channel), fault) for fault in settings.faults]

    def respond(self, field: Array) -> Array:
        """The output for a field that is given along each of `components`, side by side.

        It is the steady state of the Bloch equation: the gain falls as the field grows, and a field
        along the beam turns the sensitive axis.
        """
        if not self._half_width_t:
            return field
        along, beam, across = np.hsplit(field / self._half_width_t, 3)
        return self._half_width_t * (along + beam * across) / (1 + along**2 + beam**2 + across**2)

    def measure(self, times: Array, brain: Array, interference: Array) -> list[Array]:
        """Return both fields as the sensors pass them on, and the sensors' own noise."""
        interference[:, self.intrinsic_row] += 8e-12 * self._intrinsic_line(times)[0]
        if self._pickup:
            pattern, line = self._pickup
            interference += line(times).T * pattern
        white = self._noise_std * self._noise_rng.standard_normal(brain.shape, dtype=np.float32)
        parts = np.hsplit(self._filter(np.hstack((brain, interference, white))), 3)
        if drift := self._settings.coupling_drift:
            gain = 1 + drift * self._coupling(times).T
            for part in parts[:2]:
                part[:, self._rig.primaries :] *= gain
        return parts

    def apply_faults(self, times: Array, data: Array) -> None:
        """Apply the faults to (samples, channels), and saturate the field channels."""
        for row, fault in self._faults:
            within = (times >= fault.start_s) & (times < fault.end_s)
            if fault.kind == "noisy":
                noise_std = _NOISY_T_PER_ROOT_HZ * np.sqrt(self._rig.rate / 2)
                data[within, row] += quantize(self._fault_rng.normal(0, noise_std, within.sum()))
            else:
                data[within, row] = {"flat": 0.0, "railed": LIMIT_T, "nan": np.nan}[fault.kind]
        fields = data[:, : len(self.axes)]
        np.clip(fields, -LIMIT_T, LIMIT_T, out=fields)

    def _set_askew(self, settings: SimulatorSettings, layout: Layout, seeds: Seeds) -> None:
        for askew in settings.askew:
            if (row := layout.index(askew.channel)) >= len(self.axes):
                raise ConfigError(f"simulate.askew names {askew.channel}. Name a field channel.")
            if not askew.gain:
                raise ConfigError("simulate.askew has a gain of 0. Give a flat fault instead.")
            axis, angle = self.axes[row], np.radians(askew.degrees)
            toward = random_directions(seeds.fixed(f"askew {askew.channel}"), 1)[0]
            across = np.linalg.norm(axis) * normalize(np.cross(axis, toward))
            self.axes[row] = askew.gain * (np.cos(angle) * axis + np.sin(angle) * across)


def quantize(field: Array) -> Array:
    """Round tesla to the steps of a 16-bit converter."""
    return np.rint(field / _STEP_T) * _STEP_T


def _sensor_filter(corner_hz: Array, skew_s: Array, rate: float) -> _FirstOrderFilter:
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
    return _FirstOrderFilter(pole, taps)
