"""The amplitudes of the coils' tones at the channels, window by window, and their patterns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError
from .noise import Noise, estimate_noise, steady_channels

_MIN_CYCLES = 4
IN_TURN_WINDOW_S, TOGETHER_WINDOW_S = 0.25, 1.0
"""Short enough for several within a turn; and long enough to shut out a line 2 Hz away."""
_DRIFT_ORDER = 2
_NOISE_BINS = 6
# The fit takes the interference that is nearest to the tone, so the bins beside show too little.
_HIDDEN_INTERFERENCE = 2.0
# No window is more exact than this, relative to its signal: single precision, with a margin.
_MIN_NOISE = 1e-6
_NEAR_LIMIT = 0.98
# Windows belong to one coil if the cosine between their patterns is at least this.
_SAME_PATTERN = 0.95


class Pattern(NamedTuple):
    """One coil's field: (channels,) amplitudes, and their noise."""

    hz: float
    values: Array
    noise: Noise


@dataclass(frozen=True, eq=False)
class Phasors:
    """One frequency's complex amplitudes, as (windows, channels), with phases from each start."""

    hz: float
    values: Array
    valid: Array
    """False where a channel is saturated, flat or not a number."""
    noise: Noise
    """Of the real part, in a usual window."""
    excess: Array
    """(windows,): the noise's power over the usual."""

    def __getitem__(self, windows: Array | slice) -> "Phasors":
        values, valid, excess = self.values[windows], self.valid[windows], self.excess[windows]
        return replace(self, values=values, valid=valid, excess=excess)

    def regress(self, time_course: Array) -> Pattern:
        """The complex response to a (windows,) time course.

        The shared noise is taken not to average out, since a line of the room's would not.
        """
        weights = self.valid / self.excess[:, None]
        power = np.abs(time_course) ** 2 @ weights
        own = np.divide(self.noise.own, power, out=np.full(len(power), np.inf), where=power > 0)
        response = time_course.conj() @ (weights * self.values) / np.where(power > 0, power, 1)
        shared = self.noise.shared / (np.abs(time_course).max() or 1)
        return Pattern(self.hz, response, Noise(own, shared))

    def whitened(self) -> Array:
        """(windows, steady channels), with white noise, and zeros in a window that is unusable."""
        usable, steady = steady_channels(self.valid)
        steady = steady & np.isfinite(self.noise.own)
        return (usable[:, None] * self.values[:, steady]) @ self.noise[steady].whitener().T

    def principal_time_course(self) -> Array:
        """(windows,): that of the strongest pattern, with the magnitude 1 while it is on.

        It takes its phase from the data, so the frequency need not be exact.
        """
        whitened = self.whitened()
        if not whitened.any():
            return np.zeros(len(whitened))
        # A window with a burst of noise, or with the edge of another coil, counts for less.
        quiet = whitened / np.sqrt(self.excess[:, None])
        course = whitened @ np.linalg.svd(quiet, full_matrices=False)[2][0].conj()
        size = np.abs(course)
        level = np.median(size[size >= size.max() / 2])
        return np.where(size >= level / 2, course / level, 0)

    def pattern(self) -> Pattern:
        """The real field of the one coil that these windows hold. Its overall sign is arbitrary."""
        hz, values, noise = self.regress(self.principal_time_course())
        return Pattern(hz, np.real(values * np.exp(-1j * common_phase(values, noise.total))), noise)


class Windows:
    """Hann windows of one length, and the least-squares fit of tones over a slow drift to them."""

    def __init__(self, frequencies: Sequence[float], rate: float, starts: Array, size: int) -> None:
        self.frequencies, self._starts, self._size = frequencies, starts, size
        index, cycles = np.arange(size), np.array(frequencies) / rate
        taper = np.sin(np.pi * (index + 0.5) / size) ** 2
        waves = np.exp(2j * np.pi * np.outer(index, cycles))
        drift = np.vander(np.linspace(-1, 1, size), _DRIFT_ORDER + 1)
        design, root = np.hstack((np.real(waves), -np.imag(waves), drift)), np.sqrt(taper)
        inverse = np.linalg.pinv(design * root[:, None]) * root
        bins = np.arange(_DRIFT_ORDER + 1, max(size // 2 + 1, _DRIFT_ORDER + _NOISE_BINS + 1))
        beside = bins[np.argsort(np.abs(bins - size * cycles[:, None]), axis=1)[:, :_NOISE_BINS]]
        probes = np.exp(-2j * np.pi * beside[..., None] * index / size) * 2 * taper / taper.sum()
        tones = inverse[: len(cycles)] + 1j * inverse[len(cycles) : 2 * len(cycles)]
        # (tones, 1 + bins, size): each tone's amplitude, and what the fit leaves beside it.
        self._filters = np.hstack((tones[:, None], probes - probes @ design @ inverse))

    @classmethod
    def sliding(
        cls, frequencies: Sequence[float], rate: float, samples: int, window_s: float
    ) -> "Windows":
        """Windows that overlap by half, of `window_s` or as long as the frequencies need."""
        require_below_nyquist(frequencies, rate)
        spacing = min(np.diff(np.unique(frequencies)), default=np.inf)
        least_s = max(_MIN_CYCLES / min(frequencies), 1 / spacing, 16 / rate)
        if samples < least_s * rate:
            raise ConfigError(
                f"These frequencies need {least_s:.3g} s of unbroken data, and there are "
                f"{samples / rate:.3g} s. Give more."
            )
        # Several windows show the noise better than one does.
        window_s = max(least_s, 2 / spacing, min(window_s, samples / rate / 4))
        size = min(samples, round(window_s * rate))
        return cls(frequencies, rate, np.arange(0, samples - size + 1, size // 2), size)

    def phasors(self, data: Array, limits: Array) -> list[Phasors]:
        """For each frequency, from (channels, samples) that saturate at (channels,) limits."""
        windows = (data[:, start : start + self._size] for start in self._starts)
        valid = np.array([_is_valid(window, limits) for window in windows])
        fitted = np.where(valid[:, None], self._filtered(data), 0)
        floor = (_MIN_NOISE * np.abs(fitted[:, :, 0]).max()) ** 2 or 1.0
        found = []
        for hz, tone in zip(self.frequencies, fitted, strict=True):
            samples = np.hstack((tone[:, 1:].real, tone[:, 1:].imag))
            noise, excess = estimate_noise(samples, valid, floor)
            noise = Noise(noise.own, _HIDDEN_INTERFERENCE * noise.shared)
            found.append(Phasors(hz, tone[:, 0], valid, noise, excess))
        return found

    def drive(self, line: Array, hz: float) -> tuple[Array, Array]:
        """(windows,): one line's phasor at a frequency, and the RMS of what lies beside it."""
        tone = self._filtered(np.nan_to_num(line)[None])[self.frequencies.index(hz), :, :, 0]
        return tone[:, 0], np.sqrt((np.abs(tone[:, 1:]) ** 2).mean(axis=1))

    def _filtered(self, data: Array) -> Array:
        """(tones, windows, 1 + bins, channels)."""
        parts = (data[:, start : start + self._size].T.astype(float) for start in self._starts)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.stack([self._filters @ part for part in parts], axis=1)


def require_below_nyquist(frequencies: Sequence[float], rate: float) -> None:
    if not all(0 < hz < rate / 2 for hz in frequencies):
        raise ConfigError(f"The data are at {rate:g} Hz. Give frequencies below {rate / 2:g} Hz.")


def _is_valid(window: Array, limits: Array) -> Array:
    """(channels,) of bool: finite, within its limit, and with no flat top."""
    low, high = window.min(axis=1, keepdims=True), window.max(axis=1, keepdims=True)
    at_rail = (window == low) | (window == high)
    level = (window[:, 2:] == window[:, 1:-1]) & (window[:, 2:] == window[:, :-2])
    clipped = (level & at_rail[:, 2:]).mean(axis=1) > 0.02
    return (np.maximum(-low, high)[:, 0] < _NEAR_LIMIT * limits) & ~clipped


def common_phase(values: Array, variances: Array, axis: int = -1) -> Array:
    """The phase, within ±90°, that complex amplitudes share but for their signs.

    Amplitudes count alike once they are well above the noise.
    """
    return np.angle((values**2 / (100 * variances + np.abs(values) ** 2)).sum(axis)) / 2


def patterns_in_turn(tone: Phasors, most: int) -> list[Pattern]:
    """The fields of coils that take turns at one frequency, in the order of their first turns.

    A turn is a run of windows with one pattern. Its ends may overlap another's, and are left out.
    """
    whitened = tone.whitened()
    sizes = np.linalg.norm(whitened, axis=1)
    unit = whitened / np.where(sizes > 0, sizes, 1)[:, None]
    steady = np.abs((unit[1:] * unit[:-1].conj()).sum(axis=1)) > _SAME_PATTERN
    seeds = np.where(_interior(steady), np.minimum(sizes[1:], sizes[:-1]), 0)
    turns: dict[int, Pattern] = {}
    while len(turns) < most and seeds.any():
        similarity = np.abs(unit @ unit[seeds.argmax()].conj())
        members = similarity > _SAME_PATTERN
        seeds[members[1:] | members[:-1]] = 0
        if (inner := _interior(members)).any():
            turns[int(inner.argmax())] = tone[inner].pattern()
    return [turns[first] for first in sorted(turns)]


def _interior(flags: Array) -> Array:
    """Those flags that are set between two others, or between one and an end of the data."""
    padded = np.pad(flags, 1, constant_values=True)
    return flags & padded[2:] & padded[:-2]
