"""Welch spectra of the newest seconds, and the figures that follow from them."""

import threading
from collections.abc import Collection

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.wire import Message
from ...dsp.numerics.spectra import detrend, hann_spectrum, in_band, noise_floor, sensor_band
from .buffers import RunBuffers

_WINDOW_S = 2.0
_WINDOWS = 7
"""Half overlapping: the newest 8 s."""
_SPECTROGRAM_S = 60
_FEMTO = 1e15


def density(segments: Array, rate: float) -> Array:
    """Power in fT²/Hz along the last axis, less the straight line, in a Hann window.

    NaN if any sample is not finite. This is SciPy's `periodogram`, at a fraction of its cost.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        # In float32, the offset must go first.
        values = detrend((segments - segments[..., :1]) * np.float32(_FEMTO))
        power = np.abs(hann_spectrum(values, rate)) ** 2
    return np.where(np.isfinite(power).all(axis=-1, keepdims=True), power, np.nan)


class Spectra:
    """The live spectra of the field channels, for the spectrum, helmet and spectrogram panels.

    Each window is transformed once, when it is first needed, for all panels and tabs.
    """

    def __init__(self, buffers: RunBuffers) -> None:
        self.buffers = buffers
        channels = (channel for layout in buffers.layouts.values() for channel in layout.channels)
        self.names = list(dict.fromkeys(channel.name for channel in channels if channel.is_field))
        self._hop = max(2, round(_WINDOW_S * buffers.rate / 2))
        self.frequencies = np.fft.rfftfreq(2 * self._hop, 1 / buffers.rate)
        self._windows: dict[tuple[str, int], Array] = {}
        self._lock = threading.Lock()

    def power(self, cleaned: str) -> tuple[Array, Array]:
        """Raw and cleaned power, (names, bins), over the same samples. NaN where there is none."""
        buffers, hop = self.buffers, self._hop
        stop = min(buffers.ring(stream).stop for stream in ("raw", cleaned)) // hop - 1
        wanted = range(stop - _WINDOWS, stop)
        with self._lock:
            for key in [key for key in self._windows if key[1] < wanted.start - _WINDOWS]:
                del self._windows[key]
            return self._mean("raw", wanted), self._mean(cleaned, wanted)

    def _mean(self, stream: str, indices: range) -> Array:
        windows = [self._window(stream, index) for index in indices]
        # A masked channel reads 0, which is no measurement of its noise.
        count = np.sum([window[:, 1:2] > 0 for window in windows], axis=0)
        return sum(windows) / np.where(count > 0, count, np.nan).astype(np.float32)

    def _window(self, stream: str, index: int) -> Array:
        if (stream, index) not in self._windows:
            data = self.buffers.read(stream, self.names, index * self._hop, 2 * self._hop)
            power = density(data, self.buffers.rate)
            self._windows[stream, index] = np.where(power > 0, power, 0)
        return self._windows[stream, index]

    def spectrum(
        self, stream: str, channel: str | None, top_hz: float, bad: Collection[str]
    ) -> Message | None:
        """Amplitudes of one channel, or at each frequency the median over the good primaries."""
        layout = self.buffers.layouts["raw"]
        primaries = {layout.names[row] for row in layout.rows("primary")}
        chosen = {self._checked(channel)} if channel else primaries.difference(bad)
        rows = [name in chosen for name in self.names]
        raw, cleaned = (_median_amplitude(power[rows]) for power in self.power(stream))
        if np.isnan(raw).all():
            return None
        shown = (self.frequencies > 0) & (self.frequencies <= top_hz)
        with np.errstate(divide="ignore", invalid="ignore"):
            shielding_db = 20 * np.log10(raw / cleaned)
        return {
            "hz": self.frequencies[shown],
            "raw": raw[shown],
            "cleaned": cleaned[shown],
            "shielding_db": shielding_db[shown],
            "floor": float(noise_floor(self.frequencies, raw, sensor_band(self.buffers.rate))),
        }

    def noise(self) -> dict[str, Array]:
        """For each of `names`, the RMS of the amplitude spectrum over 2-100 Hz."""
        band = in_band(self.frequencies, (min(2, self.frequencies[-1]), 100))
        powers = zip(("raw", "cleaned"), self.power(self.buffers.cleaned), strict=True)
        return {stream: np.sqrt(power[:, band].mean(axis=1)) for stream, power in powers}

    def spectrogram(self, stream: str, channel: str, top_hz: float) -> Message:
        """log₁₀ of the amplitude in one-second windows, over the last minute."""
        buffers, hop = self.buffers, self._hop
        first = (buffers.ring(stream).stop // hop - _SPECTROGRAM_S) * hop
        data = buffers.read(stream, [self._checked(channel)], first, _SPECTROGRAM_S * hop)
        power = density(data.reshape(_SPECTROGRAM_S, hop), buffers.rate)
        frequencies = np.fft.rfftfreq(hop, 1 / buffers.rate)
        shown = frequencies <= top_hz
        levels = np.log10(np.where(power > 0, power, np.nan))[:, shown] / 2
        seconds = np.arange(-_SPECTROGRAM_S, 0) + 0.5
        return {"hz": frequencies[shown], "seconds": seconds, "levels": list(levels)}

    def _checked(self, channel: str) -> str:
        if channel not in self.names:
            raise OpmdError(f"{channel!r} is not a field channel. Choose a sensor.")
        return channel


def _median_amplitude(power: Array) -> Array:
    measured = power[~np.isnan(power[:, 0])]
    if not len(measured):
        return np.full(power.shape[1], np.nan)
    return np.sqrt(np.median(measured, axis=0))
