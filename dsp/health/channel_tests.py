"""The tests that a field channel has to pass, on a grid of samples that no block size moves."""

from collections.abc import Callable

import numpy as np

from ...core.block import Array
from ...core.layout import Layout
from .measures import find_rails, is_shared, lower_median, upper_band
from .settings import HealthSettings

_CELL_S, _CELLS_A_WINDOW, _WINDOWS_A_CHECK, _STRIKES = 0.02, 10, 5, 3
_RAIL_MARGIN = 0.99
# No field that a sensor can follow changes this much from one sample to the next.
_WILD_T = 1e-9
_SHARED_RATIO = 20
_NOISY_T_PER_ROOT_HZ = 100e-15


class ChannelTests:
    """Tests each sample for NaN, rails and jumps, each cell for flatness, each window for the rest.

    Arrays are (samples, field channels) in float32, so that a file gives the verdicts that the
    live stream got. Channels are columns.
    """

    def __init__(
        self,
        settings: HealthSettings,
        layout: Layout,
        rate: float,
        report: Callable[[int, int, str | None], None],
    ) -> None:
        """`report(sample, column, reason)` hears of faults, and with None of their end."""
        channels = [layout.channels[row] for row in layout.field_rows]
        count = len(channels)
        self._settings, self._rate, self._report = settings, rate, report
        self._cell = max(20, round(_CELL_S * rate))
        self._window = self._cell * _CELLS_A_WINDOW
        self.invalid = np.zeros(count, dtype=bool)
        """Unusable now. Set it to keep a channel out of the tests."""
        self.noisy = np.zeros(count, dtype=bool)
        self.peak = np.zeros(count)
        """The largest field of the last window, in tesla; 0 for other units."""
        self.windows = 0
        # Row 0 holds the last sample of the window before.
        self._values = np.zeros((self._window + 1, count), dtype=np.float32)
        self._steps = np.zeros((self._window, count), dtype=np.float32)
        self._filled, self._fresh = 0, True
        self._high = _RAIL_MARGIN * np.array([c.limit or np.inf for c in channels], np.float32)
        self._low, self._nearer_rail = -self._high, self._high
        self._limits_unknown = bool(np.isinf(self._high).any())
        self._in_tesla = np.array([c.unit == "T" for c in channels], dtype=bool)
        self._reference = np.array([c.kind == "reference" for c in channels], dtype=bool)
        self._largest_step = np.full(count, _WILD_T, dtype=np.float32)
        self._usual_step, self._usual_peak = np.zeros(count), np.full(count, np.inf)
        self._lively = np.ones(count, dtype=bool)
        self._strikes = np.zeros(count, dtype=int)

    @property
    def room(self) -> int:
        """The most samples that `feed` takes next."""
        return self._cell - self._filled % self._cell

    def restart(self) -> None:
        """Begin a new window, after a gap."""
        self._filled, self._fresh = 0, True

    def set_limit(self, column: int, limit: float) -> None:
        self._high[column] = self._nearer_rail[column] = _RAIL_MARGIN * limit
        self._low[column] = -self._high[column]

    def preview(self, samples: Array) -> None:
        for start in range(0, len(samples) - 1 if self._limits_unknown else 0, self._window):
            values = samples[start : start + self._window].astype(np.float32)
            self._learn_rails(values, np.diff(values, axis=0).std(axis=0))

    def feed(self, samples: Array, first: int) -> None:
        start, stop = self._filled, self._filled + len(samples)
        values, steps = self._values[start + 1 : stop + 1], self._steps[start:stop]
        values[...] = samples
        if self._fresh:
            self._values[0], self._fresh = values[0], False
        np.subtract(values, self._values[start:stop], out=steps)
        np.abs(steps, out=steps)
        # Written so that NaN fails.
        fine = steps <= self._largest_step
        fine &= np.abs(values) < self._nearer_rail
        if np.count_nonzero(fine) < fine.size:
            fine |= self.invalid
            if np.count_nonzero(fine) < fine.size:
                for at in np.flatnonzero(~fine.all(axis=1)).tolist():
                    self._examine(first + at, values[at], steps[at])
        self._filled = stop
        if stop % self._cell == 0:
            self._close_cell(first + len(samples))

    def _examine(self, sample: int, values: Array, steps: Array) -> None:
        finite = np.isfinite(values)
        self._fail(sample, ~finite, "non-finite")
        self._fail(sample, (values >= self._high) | (values <= self._low), "railed")
        if self.invalid.all():
            return
        peers = steps[~self.invalid]
        alone = steps > _SHARED_RATIO * lower_median(peers) if len(peers) > 1 else self.windows > 0
        wild = self._in_tesla & (steps > _WILD_T) & (self.windows > 0)
        self._fail(sample, (steps > self._largest_step) & (alone | wild), "jump")

    def _fail(self, sample: int, failing: Array, reason: str) -> None:
        for column in np.flatnonzero(failing & ~self.invalid).tolist():
            self.invalid[column] = True
            self._report(sample, column, reason)

    def _close_cell(self, sample: int) -> None:
        # A flat channel's newest steps are zero, and hardly any other's are.
        moving = self._steps[self._filled - 1] + self._steps[self._filled - 2] + self.invalid
        if np.count_nonzero(moving) < len(moving):
            travel = self._steps[self._filled - self._cell : self._filled].sum(axis=0)
            flat = (travel == 0) & self._lively & ~self.invalid
            if np.count_nonzero(flat):
                self._fail(sample, flat, "flat")
        if self._filled == self._window:
            self._close_window(sample)
            self._values[0], self._filled = self._values[-1], 0

    def _close_window(self, sample: int) -> None:
        values, steps, settings = self._values[1:], self._steps, self._settings
        low, high = values.min(axis=0), values.max(axis=0)
        step = np.sqrt(np.einsum("ij,ij->j", steps, steps) / len(steps))
        finite, peak = np.isfinite(step), np.maximum(-low, high)
        if self._limits_unknown:
            self._learn_rails(values, step)
        railed = (high >= self._high) | (low <= self._low)
        # A rail that nobody told us of is also where a channel stays after it has leapt away.
        railed |= self.invalid & self._in_tesla & (peak > self._usual_peak + _WILD_T)
        peers = lower_median(np.where(finite, step, 0))
        flat = (step == 0) | (step < 0.1 * np.minimum(self._usual_step, peers))
        for column in np.flatnonzero(self.invalid | railed | flat).tolist():
            if not finite[column]:
                continue
            reason = "railed" if railed[column] else "flat" if flat[column] else None
            if reason or steps[:, column].max() <= self._largest_step[column]:
                self.invalid[column] = reason is not None
                self._report(sample, column, reason)

        good = ~self.invalid
        largest = np.maximum(settings.jump_factor * step, 1e-12 * settings.jump_pt)
        np.copyto(self._largest_step, largest, where=finite)
        # Quick to fall and slow to rise, so that a loud moment sets no standard.
        usual = np.where(self._usual_step > 0, np.minimum(step, 1.02 * self._usual_step), step)
        np.copyto(self._usual_step, np.maximum(usual, 0.9 * self._usual_step), where=good)
        np.copyto(self._usual_peak, peak, where=good)
        # A coarsely digitised channel can stand still for a cell, and is judged by whole windows.
        np.copyto(self._lively, np.sign(steps[-40:]).sum(axis=0) > 28, where=good)
        self.peak = np.where(good & self._in_tesla, peak, 0)
        self.windows += 1
        if self.windows % _WINDOWS_A_CHECK == 0 and np.count_nonzero(good) > 1:
            self._check_noise(sample, good)

    def _learn_rails(self, values: Array, step: Array) -> None:
        low, high = find_rails(values, step)
        self._low, self._high = np.maximum(self._low, low), np.minimum(self._high, high)
        self._nearer_rail = np.minimum(self._high, -self._low)

    def _check_noise(self, sample: int, good: Array) -> None:
        """The median over frequencies ignores lines, so neither a phantom nor the mains counts."""
        spectra = upper_band(self._values[1:], self._rate)
        floor = lower_median(np.abs(spectra))
        standard = np.full(len(floor), lower_median(floor[good]))
        # References may be of a less sensitive make.
        if np.count_nonzero(references := good & self._reference) > 1:
            standard[references] = max(standard[0], lower_median(floor[references]))
        bound = np.maximum(self._settings.noisy_factor * standard, _NOISY_T_PER_ROOT_HZ)
        loud = good & (floor > np.where(self.noisy, 0.7 * bound, bound))
        for column in np.flatnonzero(loud).tolist():
            loud[column] = not is_shared(spectra, column)
        self._strikes = np.where(good & (loud != self.noisy), self._strikes + 1, 0)
        for column in np.flatnonzero(self._strikes >= _STRIKES).tolist():
            self.noisy[column], self._strikes[column] = loud[column], 0
            self._report(sample, column, "noisy" if loud[column] else None)
