"""Removal of narrow lines by spectrum interpolation.

The constants of the detector were chosen by judgement. The tests check them on lines in white
noise, and the benchmarks on the simulated room.
"""

import math

import numpy as np
import scipy
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...core.block import Array, Bad
from ...core.changes import Arrays
from ...core.errors import ConfigError
from ...core.settings import Settings
from ..framework.protocols import EmptyRoom, StageCalibration, good_fields
from ..framework.stage import CalibratedStage, StageContext, StageStatus
from ..framework.windowed import Windowed
from ..numerics.stft import hann, window_size

# A line stands out from the median of this much spectrum around it.
_SURROUNDINGS_HZ = 12.0
# It has fallen off this far from its peak, unlike a hump.
_NARROW_HZ = 1.5
# The time constant of the running spectrum in which lines are detected.
_MEMORY_S = 30.0
# Below this, slow drift leaks into the spectrum and looks like a line.
_LOWEST_HZ = 4.0
# The spectrum of a few windows has chance peaks, so the threshold rises by this over √windows.
_CHANCE_DB = 6
# The resolution of the empty room's stored excess.
_STEPS_PER_DB = 2
# As a convolution of the spectrum, scaled so that noise keeps its level.
_SECOND_TAPER = np.array([-0.25, 0.5, -0.25]) * math.sqrt(48 / 35)


class LinesSettings(Settings):
    """Lowers narrow lines to the level beside them, and keeps the phase. Clean only."""

    frequencies_hz: tuple[PositiveFloat, ...] = ()
    """The lines, such as [50, 100]. If none is named, they are detected."""
    width_hz: PositiveFloat = 2.0
    """Width of the band that is replaced around each line."""
    neighbours_hz: PositiveFloat = 1.0
    """Width of the band on each side that gives the level."""
    threshold_db: PositiveFloat = 10.0
    """How far a detected line stands above its surroundings."""
    detect_above_hz: NonNegativeFloat = 45.0
    """Lower lines are detected only in the empty room, since they could be brain rhythms."""
    window_s: float = Field(default=4.0, ge=0.5, le=60)
    """Length of the window, and so the delay."""


def _excess_db(power: Array, bin_hz: float) -> Array:
    """(channels, bins): how far each peak stands above its surroundings; 0 off the peaks."""
    reach = max(4, round(_SURROUNDINGS_HZ / 2 / bin_hz))
    padded = np.pad(power, ((0, 0), (reach, reach)), mode="reflect")
    # The floor is smooth, so one median does for many bins.
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1)
    medians = np.median(around[:, reach // 2 :: reach], axis=2)
    floor = medians[:, np.minimum(np.arange(power.shape[1]) // reach, medians.shape[1] - 1)]
    # A line is narrow. A hump, such as a vibration's, is still high a little way off.
    off = min(reach, max(3, round(_NARROW_HZ / bin_hz)))
    floor = np.maximum(floor, np.sqrt(around[..., reach - off] * around[..., reach + off]))
    peak = (power > padded[:, reach - 1 : -reach - 1]) & (power >= padded[:, reach + 1 : 1 - reach])
    peak &= floor > 0
    peak[:, : math.ceil(_LOWEST_HZ / bin_hz)] = False
    return 10 * np.log10(np.divide(power, floor, out=np.ones_like(power), where=peak).clip(1))


class Lines(Windowed[LinesSettings], CalibratedStage[LinesSettings]):
    """Spectrum interpolation: each line is lowered to its neighbours' level, and keeps its phase.

    y(f) = x(f)·min(1, a/|x(f)|) within `width_hz` around a line, for each channel and Hann window.
    a is the mean amplitude within `neighbours_hz` on both sides of that band.

    References
    ----------
    Leske and Dalal (2019). Reducing power line noise in EEG and MEG data via spectrum
    interpolation. NeuroImage 189, 763-776. doi:10.1016/j.neuroimage.2019.01.026

    Seymour et al. (2022). Interference suppression techniques for OPM-based MEG: opportunities and
    challenges. NeuroImage 247, 118834. doi:10.1016/j.neuroimage.2021.118834
    """

    name = "lines"
    settings_type = LinesSettings
    is_time_varying = True

    def __init__(self, settings: LinesSettings, context: StageContext) -> None:
        super().__init__(settings, context, settings.window_s)
        self._bin_hz = context.rate / self.size
        shape = len(self.layout.field_rows), self.size // 2 + 1
        self._named, self._in_empty_room = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)
        for frequency in settings.frequencies_hz:
            if frequency >= context.rate / 2:
                raise ConfigError(
                    f"lines.frequencies_hz names {frequency:g} Hz, but data at {context.rate:g} Hz "
                    f"ends at {context.rate / 2:g} Hz. Choose a lower frequency."
                )
            self._named[:, round(frequency / self._bin_hz)] = True
        self._power, self._windows_seen = np.zeros(shape), np.zeros((shape[0], 1))
        self._gains = np.ones(shape)

    @classmethod
    def fit(cls, settings: LinesSettings, empty_room: EmptyRoom) -> Arrays | None:
        size = window_size(2.0, empty_room.rate)
        starts = range(0, empty_room.raw.shape[1] - size + 1, size)
        if len(starts) < 5:
            return None
        power = np.zeros((len(empty_room.raw), size // 2 + 1))
        for at in starts[:: max(1, len(starts) // 15)]:
            frame = empty_room.filtered[:, at : at + size] * hann(size)
            power += np.abs(scipy.fft.rfft(frame)) ** 2
        excess = _excess_db(power, empty_room.rate / size) * _STEPS_PER_DB
        return {"excess": excess.clip(0, 255).astype(np.uint8)}

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        super().set_calibration(calibration)
        self._in_empty_room[:] = False
        if calibration is not None:
            excess = calibration.arrays["excess"][calibration.order]
            channels, bins = np.nonzero(excess >= self.settings.threshold_db * _STEPS_PER_DB)
            scale = (self.size // 2) / (excess.shape[1] - 1)
            self._in_empty_room[channels, np.rint(bins * scale).astype(int)] = True

    def fitted_channels(self) -> None:
        """It finds most lines in the data themselves."""

    def status(self) -> StageStatus:
        if self.settings.frequencies_hz or self.calibration is not None:
            return StageStatus()
        note = (
            f"With no calibration, only lines above {self.settings.detect_above_hz:g} Hz are "
            "detected. Name lower ones in lines.frequencies_hz."
        )
        return StageStatus(notes=[note])

    def _detect(self, power: Array, bad: Bad) -> Array:
        """(field channels, bins) of bool: the centre of each line."""
        good = good_fields(self.layout, bad)
        self._windows_seen[good] += 1
        share = np.maximum(1 / self._windows_seen[good], self.settings.window_s / 4 / _MEMORY_S)
        self._power[good] += share * (power[good] - self._power[good])
        threshold = self.settings.threshold_db + _CHANCE_DB / np.sqrt(self._windows_seen.clip(1))
        found = _excess_db(self._power, self._bin_hz) >= threshold
        found[:, : math.ceil(self.settings.detect_above_hz / self._bin_hz)] = False
        return found | self._in_empty_room

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        settings = self.settings
        spectrum = self.transform.forward(frame[self.layout.field_index])
        amplitude = np.abs(spectrum)
        centres = self._named if settings.frequencies_hz else self._detect(amplitude**2, bad)
        # Under two Hann tapers a line reaches three bins to each side.
        half = max(3, round(settings.width_hz / 2 / self._bin_hz))
        side = max(2, round(settings.neighbours_hz / self._bin_hz))
        inside = scipy.ndimage.maximum_filter1d(centres, 2 * half + 1) > 0
        self._gains[:] = 1
        # A second Hann taper keeps the skirts of a strong line out of its neighbours' level.
        neighbours = np.abs(scipy.ndimage.convolve1d(spectrum, _SECOND_TAPER))
        edges = np.flatnonzero(np.diff(inside.any(axis=0), prepend=False, append=False))
        for low, high in edges.reshape(-1, 2):
            around, band = slice(max(0, low - side), high + side), slice(low, high)
            beside = ~inside[:, around]
            level = (neighbours[:, around] * beside).sum(axis=1) / beside.sum(axis=1).clip(1)
            above = inside[:, band] & (amplitude[:, band] > level[:, None])
            np.divide(level[:, None], amplitude[:, band], out=self._gains[:, band], where=above)
        return self.transform.inverse(spectrum * (1 - self._gains)) if len(edges) else None

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """The gains of the latest window."""
        at = min(round(frequency_hz / self._bin_hz), self.size // 2)
        result = patterns.astype(np.result_type(patterns, float))
        result[self.layout.field_index] *= self._gains[:, at, None]
        return result
