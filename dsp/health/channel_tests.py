"""The tests that a field channel has to pass, on a grid of samples that no block size moves."""

from collections.abc import Callable

import numpy as np

from ...core.block import Array
from ...core.layout import Layout
from ..geometry.smooth_fields import smooth_fields
from .measures import fault_spectra, find_rails, is_field, is_shared, lower_median
from .settings import HealthSettings

# Flatness is tested in each subwindow, noise in every fifth window, and the rest in each window.
_SUBWINDOW_S, _MIN_SUBWINDOW = 0.02, 20
_SUBWINDOWS_PER_WINDOW, _WINDOWS_PER_NOISE_CHECK = 10, 5
# Railed: at this share of a known limit.
_RAIL_MARGIN = 0.99
# Jump: a step this many times the median channel's, which is so no field that the others share.
_SHARED_RATIO = 20
# No field that a sensor can follow changes this much from one sample to the next.
_MAX_FIELD_STEP_T = 1e-9
# It takes this many placed channels to tell a step of the field from one of the electronics.
_MIN_PLACED = 8
# Flat: an RMS step below this share of both the channel's usual one and the median channel's.
_FLAT_RATIO = 0.1
# But a step this many times what the sensors' noise gives shows a live sensor. A floor below the
# second figure, in T/√Hz, is no sensor's: the data were low-passed.
_LIVE_RATIO, _MIN_FLOOR = 3, 1e-15
# A channel that has leapt away is stuck there while its step is below this share of the usual one.
_STUCK_RATIO = 0.5
# A learnt rail is no rail once the channel has passed it by this many usual steps.
_PAST_RAIL_STEPS = 5
# The factors by which the usual step can fall and rise in one window. It is quick to fall and slow
# to rise, so that a loud moment sets no standard.
_USUAL_STEP_FALL, _USUAL_STEP_RISE = 0.9, 1.02
# A channel is finely digitised if over 70% of a window's steps are not zero. With 3 in 10 zero at
# random, 20 in a row have a chance of 3e-11; so a subwindow with no step at all is a fault.
_FINE_SHARE = 0.7
# Unless this many steps before it were the converter's least.
_SLOWING_STEPS = 3
# Noisy: never below this floor, about 7 times a good OPM's, however quiet the other channels are.
_NOISY_T_PER_ROOT_HZ = 100e-15
# Hysteresis: a noisy channel recovers below this share of the bound.
_RECOVERY_RATIO = 0.7
# So many noise checks in a row must disagree with a channel's state before it changes.
_CONFIRMATIONS = 3

OnFault = Callable[[int, int, str | None], None]
"""Called with the sample, the column and the reason at each fault, and with None at its end."""


class ChannelTests:
    """The fault tests of the field channels: non-finite, railed, jump, flat and noisy.

    Arrays are (samples, field channels) in float32, so that a file gives the verdicts that the
    live stream got. A step is the size of the change from one sample to the next.
    """

    def __init__(
        self, settings: HealthSettings, layout: Layout, rate: float, on_fault: OnFault
    ) -> None:
        channels = [layout.channels[row] for row in layout.field_rows]
        count = len(channels)
        self._settings, self._rate, self._on_fault = settings, rate, on_fault
        self._subwindow = max(_MIN_SUBWINDOW, round(_SUBWINDOW_S * rate))
        self._window = self._subwindow * _SUBWINDOWS_PER_WINDOW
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
        self._limit = _RAIL_MARGIN * np.array([c.limit or np.inf for c in channels], np.float32)
        self._set_rails(-self._limit, self._limit)
        self._limits_unknown = bool(np.isinf(self._limit).any())
        self._placed = layout.placed[layout.field_rows]
        self._sensors = layout.positions[layout.field_rows], layout.orientations[layout.field_rows]
        self._in_tesla = np.array([c.unit == "T" for c in channels], dtype=bool)
        self._reference = np.array([c.kind == "reference" for c in channels], dtype=bool)
        self._largest_step = np.full(count, _MAX_FIELD_STEP_T, dtype=np.float32)
        self._usual_step, self._usual_peak = np.zeros(count), np.full(count, np.inf)
        self._not_quantized = np.ones(count, dtype=bool)
        self._disagreements = np.zeros(count, dtype=int)

    @property
    def max_samples(self) -> int:
        """The most samples that `process` takes next: the rest of the subwindow."""
        return self._subwindow - self._filled % self._subwindow

    def restart(self) -> None:
        """Begin a new window, after a gap."""
        self._filled, self._fresh = 0, True

    def set_limit(self, column: int, limit: float) -> None:
        self._limit[column] = self._high[column] = _RAIL_MARGIN * limit
        self._low[column] = -self._high[column]
        self._set_rails(self._low, self._high)

    def preview(self, samples: Array) -> None:
        """Look for unknown rails in samples that are still to come."""
        for start in range(0, len(samples) - 1 if self._limits_unknown else 0, self._window):
            values = samples[start : start + self._window].astype(np.float32)
            self._update_rails(values, np.diff(values, axis=0).std(axis=0))

    def process(self, samples: Array, first: int) -> None:
        """Test up to `max_samples` samples, of which the first has the index `first`."""
        start, stop = self._filled, self._filled + len(samples)
        values, steps = self._values[start + 1 : stop + 1], self._steps[start:stop]
        values[...] = samples
        if self._fresh:
            self._values[0], self._fresh = values[0], False
        np.subtract(values, self._values[start:stop], out=steps)
        np.abs(steps, out=steps)
        # Written so that NaN fails.
        passed = steps <= self._largest_step
        passed &= np.abs(values) < self._nearer_rail
        if np.count_nonzero(passed) < passed.size:
            passed |= self.invalid
            if np.count_nonzero(passed) < passed.size:
                for at in np.flatnonzero(~passed.all(axis=1)).tolist():
                    self._examine(first + at, start + at)
        self._filled = stop
        if stop % self._subwindow == 0:
            self._close_subwindow(first + len(samples))

    def _examine(self, sample: int, at: int) -> None:
        values, steps = self._values[at + 1], self._steps[at]
        finite = np.isfinite(values)
        self._fail(sample, ~finite, "non-finite")
        self._fail(sample, (values >= self._high) | (values <= self._low), "railed")
        if self.invalid.all():
            return
        peers = steps[~self.invalid]
        alone = steps > _SHARED_RATIO * lower_median(peers) if len(peers) > 1 else self.windows > 0
        impossible = self._in_tesla & (steps > _MAX_FIELD_STEP_T) & (self.windows > 0)
        large = (steps > self._largest_step) & ~self.invalid
        self._fail(sample, large & (alone | impossible), "jump")
        if 2 * np.count_nonzero(large) > len(peers) and self._is_offset(at):
            self._fail(sample, large, "jump")

    def _is_offset(self, at: int) -> bool:
        """Whether a step of most channels is sudden and no field, as when all are zeroed again."""
        change = self._values[at + 1] - self._values[at]
        rows = self._placed & self._in_tesla & ~self.invalid & np.isfinite(change)
        if not self.windows or np.count_nonzero(rows) < _MIN_PLACED:
            return False
        before, now = (lower_median(self._steps[step, rows]) for step in (at - 1, at))
        if not now > self._settings.jump_factor * before:
            return False
        basis = smooth_fields(*(part[rows] for part in self._sensors))
        return not is_field(change[rows].astype(float), basis)

    def _fail(self, sample: int, failing: Array, reason: str) -> None:
        for column in np.flatnonzero(failing & ~self.invalid).tolist():
            self.invalid[column] = True
            self._on_fault(sample, column, reason)

    def _close_subwindow(self, sample: int) -> None:
        # A flat channel's newest steps are zero, and hardly any other's are.
        moving = self._steps[self._filled - 1] + self._steps[self._filled - 2] + self.invalid
        if np.count_nonzero(moving) < len(moving):
            self._fail(sample, self._frozen(), "flat")
        if self._filled == self._window:
            self._close_window(sample)
            self._values[0], self._filled = self._values[-1], 0

    def _frozen(self) -> Array:
        """Channels that stood still for this subwindow, though they are finely digitised."""
        moves = np.count_nonzero(self._steps[self._filled - self._subwindow : self._filled], axis=0)
        # In the first window only the other channels can show how fine the digitisation is.
        if not self.windows and moves.any():
            is_fine = moves[moves > 0].mean() > _FINE_SHARE * self._subwindow
            return (moves == 0) & is_fine
        frozen = (moves == 0) & self._not_quantized & ~self.invalid
        for column in np.flatnonzero(frozen).tolist():
            # A smooth wave slows to single steps of the converter, and stands still at its peak.
            steps = np.roll(self._steps[:, column], -self._filled)
            steps = steps[steps > 0]
            frozen[column] = len(steps) < 2 or steps[-_SLOWING_STEPS:].max() > 1.5 * steps.min()
        return frozen

    def _close_window(self, sample: int) -> None:
        values, steps, settings = self._values[1:], self._steps, self._settings
        low, high = values.min(axis=0), values.max(axis=0)
        step = np.sqrt(np.einsum("ij,ij->j", steps, steps) / len(steps))
        finite, peak = np.isfinite(step), np.maximum(-low, high)
        if self._limits_unknown:
            self._update_rails(values, step)
        railed = (high >= self._high) | (low <= self._low)
        railed |= self._stuck(step, peak)
        flat = self._flat(values, step)
        for column in np.flatnonzero(self.invalid | railed | flat).tolist():
            if not finite[column]:
                continue
            reason = "railed" if railed[column] else "flat" if flat[column] else None
            if reason or steps[:, column].max() <= self._largest_step[column]:
                self.invalid[column] = reason is not None
                self._on_fault(sample, column, reason)

        good = ~self.invalid
        largest = np.maximum(settings.jump_factor * step, 1e-12 * settings.jump_pt)
        np.copyto(self._largest_step, largest, where=finite)
        usual = self._usual_step
        followed = step.clip(_USUAL_STEP_FALL * usual, _USUAL_STEP_RISE * usual)
        np.copyto(usual, np.where(usual > 0, followed, step), where=good)
        np.copyto(self._usual_peak, peak, where=good)
        # A coarsely digitised channel can stand still for a subwindow, and is judged by windows.
        nonzero_steps = np.count_nonzero(steps, axis=0)
        np.copyto(self._not_quantized, nonzero_steps > _FINE_SHARE * len(steps), where=good)
        self.peak = np.where(good & self._in_tesla, peak, 0)
        self.windows += 1
        if self.windows % _WINDOWS_PER_NOISE_CHECK == 0 and np.count_nonzero(good) > 1:
            self._check_noise(sample, good)

    def _stuck(self, step: Array, peak: Array) -> Array:
        """Channels that leapt away and no longer follow the room: a rail that nobody stated."""
        leapt = self.invalid & self._in_tesla & (peak > self._usual_peak + _MAX_FIELD_STEP_T)
        peers = np.inf if self.invalid.all() else lower_median(step[~self.invalid])
        is_still = step < _STUCK_RATIO * np.minimum(self._usual_step, peers)
        return leapt & np.isinf(self._limit) & is_still

    def _flat(self, values: Array, step: Array) -> Array:
        finite = np.isfinite(step)
        peers = lower_median(np.where(finite, step, 0))
        flat = step < _FLAT_RATIO * np.minimum(self._usual_step, peers)
        if flat.any() and (heard := finite & self._in_tesla).any():
            # A strong line rules all steps, and a turn of the head can take it from one channel.
            floor = lower_median(lower_median(np.abs(fault_spectra(values[:, heard], self._rate))))
            if floor > _MIN_FLOOR:
                flat &= ~heard | (step < _LIVE_RATIO * floor * np.sqrt(self._rate))
        return flat | (step == 0)

    def _update_rails(self, values: Array, step: Array) -> None:
        """Learn the rails that were not stated, and forget those that a live signal has passed."""
        margin = np.where(step > _FLAT_RATIO * self._usual_step, _PAST_RAIL_STEPS * step, np.inf)
        low = np.where(values.min(axis=0) < self._low - margin, -self._limit, self._low)
        high = np.where(values.max(axis=0) > self._high + margin, self._limit, self._high)
        found_low, found_high = find_rails(values, step)
        self._set_rails(np.maximum(low, found_low), np.minimum(high, found_high))

    def _set_rails(self, low: Array, high: Array) -> None:
        self._low, self._high = low.copy(), high.copy()
        self._nearer_rail = np.minimum(high, -low)

    def _check_noise(self, sample: int, good: Array) -> None:
        """The median over frequencies ignores lines, so neither a phantom nor the mains counts."""
        spectra = fault_spectra(self._values[1:], self._rate)
        floor = lower_median(np.abs(spectra))
        typical = np.full(len(floor), lower_median(floor[good]))
        # References may be of a less sensitive make.
        if np.count_nonzero(references := good & self._reference) > 1:
            typical[references] = max(typical[0], lower_median(floor[references]))
        bound = np.maximum(self._settings.noisy_factor * typical, _NOISY_T_PER_ROOT_HZ)
        noisy = good & (floor > np.where(self.noisy, _RECOVERY_RATIO * bound, bound))
        for column in np.flatnonzero(noisy).tolist():
            noisy[column] = not is_shared(spectra, column)
        self._disagreements = np.where(good & (noisy != self.noisy), self._disagreements + 1, 0)
        for column in np.flatnonzero(self._disagreements >= _CONFIRMATIONS).tolist():
            self.noisy[column], self._disagreements[column] = noisy[column], 0
            self._on_fault(sample, column, "noisy" if noisy[column] else None)
