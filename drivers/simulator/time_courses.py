"""The time courses of the simulated sources: coloured noise, lines and event-locked peaks."""

from collections.abc import Callable

import numpy as np

from ...core.block import Array
from .settings import Span

TimeCourse = Callable[[Array], Array]
"""Maps consecutive times in seconds to (sources, samples). Each time is asked for once."""
Waveform = tuple[tuple[float, float, float], ...]
"""Gaussian peaks, each as its latency and width in seconds and its height."""


class ShapedNoise:
    """Gaussian noise of unit variance with a given amplitude spectrum, steady from the start."""

    def __init__(
        self,
        rng: np.random.Generator,
        count: int,
        rate: float,
        amplitude: Callable[[Array], Array],
        frame_s: float = 4.0,
    ) -> None:
        self._rng, self._count, self._hop = rng, count, round(frame_s * rate / 2)
        size = 2 * self._hop
        shape = amplitude(np.fft.rfftfreq(size, 1 / rate))
        shape[0] = shape[-1] = 0
        self._shape = shape * size / (2 * np.linalg.norm(shape))
        # Vorbis's window: overlapped halves keep the power constant, and it leaks little.
        self._window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2)
        self._tail = self._frame()[:, self._hop :]
        self._buffered = np.empty((count, 0))

    def __call__(self, times: Array) -> Array:
        while self._buffered.shape[1] < len(times):
            frame = self._frame()
            self._buffered = np.hstack((self._buffered, self._tail + frame[:, : self._hop]))
            self._tail = frame[:, self._hop :]
        samples, self._buffered = self._buffered[:, : len(times)], self._buffered[:, len(times) :]
        return samples

    def _frame(self) -> Array:
        white = self._rng.standard_normal((self._count, 2 * len(self._shape))).view(complex)
        return np.fft.irfft(white * self._shape) * self._window


def band_spectrum(centre_hz: float, width_hz: float) -> Callable[[Array], Array]:
    """An amplitude spectrum whose power halves `width_hz` either side of the centre."""
    return lambda hz: 1 / np.sqrt(1 + ((hz - centre_hz) / width_hz) ** 4)


def wander(rng: np.random.Generator, count: int, low_hz: float, high_hz: float) -> TimeCourse:
    """Slow random drifts, each three sinusoids, with a standard deviation of 1 and within ±2.5."""
    omega = 2 * np.pi * np.exp(rng.uniform(np.log(low_hz), np.log(high_hz), (3, count, 1)))
    phase = rng.uniform(0, 2 * np.pi, (3, count, 1))
    return lambda times: np.sqrt(2 / 3) * np.sin(omega * times + phase).sum(axis=0)


def wandering_line(
    rng: np.random.Generator,
    hz: float,
    spread_hz: float,
    phases: Array,
    harmonics: Array | None = None,
) -> TimeCourse:
    """A spectral line whose frequency and amplitude drift, with one row for each of `phases`.

    The rows share a frequency, but each has its own amplitude. `harmonics` is (orders, rows): the
    amplitudes of twice the frequency, three times, and so on.
    """
    size = wander(rng, len(phases), 0.02, 0.2)
    phase_drift = wander(rng, 1, 0.03, 0.08)
    start = rng.uniform(0, 2 * np.pi)
    offset = np.exp(1j * phases)[:, None]

    def time_course(times: Array) -> Array:
        phase = 2 * np.pi * hz * times + spread_hz / 0.05 * phase_drift(times) + start
        phasor = offset * np.exp(1j * phase)
        wave, power = np.imag(phasor).copy(), phasor
        for amplitude in () if harmonics is None else harmonics:
            power = power * phasor
            wave += amplitude[:, None] * np.imag(power)
        return (1 + 0.15 * size(times)) * wave

    return time_course


def gate(span: Span, time_course: TimeCourse, ramp_s: float = 0.05) -> TimeCourse:
    """The time course within the span, switched on and off over `ramp_s`."""

    def gated(times: Array) -> Array:
        inside = np.minimum(times - span.start_s if span.start_s else np.inf, span.end_s - times)
        return time_course(times) * np.sin(np.pi / 2 * np.clip(inside / ramp_s, 0, 1)) ** 2

    return gated


def rattle(
    rng: np.random.Generator, start_s: float, seconds: float, low_hz: float, high_hz: float
) -> TimeCourse:
    """One row of noise within a band, which swells and dies away, with a peak of 1."""
    omega = 2 * np.pi * np.exp(rng.uniform(np.log(low_hz), np.log(high_hz), (24, 1)))
    phase = rng.uniform(0, 2 * np.pi, (24, 1))

    def wave(lag: Array) -> Array:
        envelope = np.sin(np.pi * np.clip(lag / seconds, 0, 1)) ** 2
        return envelope * np.sin(omega * lag + phase).sum(axis=0, keepdims=True)

    peak = np.abs(wave(np.linspace(0, seconds, 700))).max()

    def time_course(times: Array) -> Array:
        if times[-1] < start_s or times[0] > start_s + seconds:
            return np.zeros((1, len(times)))
        return wave(times - start_s) / peak

    return time_course


class EventTrain:
    """The onsets of a recurring event, at whole samples.

    Each interval is `period_s`, give or take a uniform fraction of up to `jitter`.
    """

    def __init__(
        self, rng: np.random.Generator, rate: float, period_s: float, jitter: float
    ) -> None:
        self._rng, self._rate, self._period_s, self._jitter = rng, rate, period_s, jitter
        self._onsets = [round(period_s * rate) / rate]

    def lags(self, times: Array) -> Array:
        """(onsets, samples): the time since each onset within a second of `times`."""
        while self._onsets[-1] < times[-1] + 1:
            interval = self._period_s * (1 + self._jitter * self._rng.uniform(-1, 1))
            self._onsets.append(round((self._onsets[-1] + interval) * self._rate) / self._rate)
        self._onsets = [onset for onset in self._onsets if onset > times[0] - 1]
        return times - np.array(self._onsets)[:, None]

    def paired(self, shape: Waveform) -> TimeCourse:
        """The same waveform after each onset, for a left and a right dipole."""
        return lambda times: np.tile(gaussian_peaks(self.lags(times), shape), (2, 1))


def gaussian_peaks(lags: Array, shape: Waveform) -> Array:
    """(samples,): Gaussian peaks after each onset, given as (latency, width, height)."""
    latency, width, height = np.array(shape).T[:, :, None, None]
    gaussians = np.exp(-0.5 * np.minimum(((lags - latency) / width) ** 2, 200))
    return (height * gaussians).sum(axis=(0, 1))
