"""What a trigger line is (analog, one bit, or a code), as its unit and its values show.

The thresholds were chosen by judgement. The tests check them on lines of each kind, and on the
stimulus channel of an Elekta recording.
"""

from collections.abc import Iterable

import numpy as np

from ...core.block import Array, Block
from ...core.events import DEFAULT_THRESHOLD_V, TriggerLine, TriggerLines
from ...core.layout import Channel, Layout

MAX_CODE = 2**53
"""Up to here, a double holds every whole number."""

# A stored calibration factor leaves a whole number off by no more than this.
_WHOLE_WITHIN = 1e-3
# Whole numbers that change at more of the samples than this are a converter's counts.
_MAX_CHANGING = 0.4
_MAX_RUNS = 1 << 20
# No trigger input takes more, so a level beyond this is a code, whatever unit the file states.
_MAX_LOGIC_V = 10
# A smaller swing is crosstalk or noise.
_MIN_SWING_V = 0.5
# A line idles at a level where it starts and spends `_IDLE_SHARE` of its time, or where it comes
# back to for `_SURE_SHARE`.
_IDLE_SHARE = 0.6
_SURE_SHARE = 0.85
# Two levels are distinct if the samples farther than this part of the swing from both are fewer
# than `_MAX_STRAY` of those at the rarer level.
_LEVEL_WITHIN = 0.15
_MAX_STRAY = 0.5


def line_by_unit(channel: Channel) -> TriggerLine:
    """For a live line, whose values are still to come."""
    return TriggerLine() if channel.unit == "V" else TriggerLine("code", 0.5)


def classify_lines(layout: Layout, blocks: Iterable[Block]) -> TriggerLines:
    """Tell each trigger line's kind from all its values. With no line, no block is read."""
    surveys = {row: _Survey() for row in layout.rows("trigger").tolist()}
    for block in blocks if surveys else ():
        for row, survey in surveys.items():
            survey.add(block.data[row][np.isfinite(block.data[row])])
    return {layout.names[row]: each.line(layout.channels[row]) for row, each in surveys.items()}


class _Survey:
    """The statistics of one line's values, in bounded memory."""

    def __init__(self) -> None:
        self._samples = self._crossings = 0
        self._first = self._last = np.nan
        # By the bits of each value in half precision.
        self._histogram = np.zeros(1 << 16, np.int64)
        # While all values are steady whole numbers: the start and the value of each run.
        self._runs: list[Array] | None = []
        self._run_count = 0

    def add(self, values: Array) -> None:
        if not len(values):
            return
        if not self._samples:
            self._first = float(values[0])
        joined = np.append(self._last, values)
        self._crossings += int(np.diff(joined > DEFAULT_THRESHOLD_V).sum())
        rounded = values.clip(-6e4, 6e4).astype(np.float16).view(np.uint16)
        np.add.at(self._histogram, *np.unique(rounded, return_counts=True))
        if self._runs is not None:
            whole = np.rint(joined.clip(-MAX_CODE, MAX_CODE))
            starts = np.flatnonzero(whole[1:] != whole[:-1])
            self._run_count += len(starts)
            self._runs.append(np.array([self._samples + starts, whole[1:][starts]], np.int64))
            if self._run_count > _MAX_RUNS or np.abs(whole[1:] - values).max() > _WHOLE_WITHIN:
                self._runs = None
        self._samples, self._last = self._samples + len(values), float(values[-1])

    def line(self, channel: Channel) -> TriggerLine:
        if not self._samples:
            return line_by_unit(channel)
        if self._runs is None or self._run_count > max(16, _MAX_CHANGING * self._samples):
            return self._analog()
        starts, values = np.hstack(self._runs)
        return _digital(values, np.diff(starts, append=self._samples), channel.unit == "V")

    def _analog(self) -> TriggerLine:
        bits = np.flatnonzero(self._histogram)
        values = bits.astype(np.uint16).view(np.float16).astype(float)
        order = np.argsort(values)
        values, counts = values[order], self._histogram[bits][order]
        if values[-1] - values[0] < _MIN_SWING_V:
            return TriggerLine(idles_high=bool(values[0] > DEFAULT_THRESHOLD_V))
        upper = values > (values[0] + values[-1]) / 2
        low, high = (_median(values[side], counts[side]) for side in (~upper, upper))
        swing = high - low
        at_low, at_high = (
            counts[np.abs(values - level) <= _LEVEL_WITHIN * swing].sum() for level in (low, high)
        )
        stray, rarer = self._samples - at_low - at_high, min(at_low, at_high)
        if stray > _MAX_STRAY * rarer:
            return TriggerLine(
                doubt="does not switch between just two levels. Each rise past "
                f"{DEFAULT_THRESHOLD_V:g} V has the code 1. Set triggers.threshold_v, or list it "
                "in triggers.coded if its levels are codes."
            )
        # A lone spike on an unused input is no reason to lower the threshold.
        if swing < _MIN_SWING_V or rarer < 3:
            return TriggerLine()
        threshold = _threshold(low, high)
        idles_high, doubt = _idle_level(
            counts[values > threshold].sum() / self._samples,
            self._first > threshold,
            self._last > threshold and self._crossings > 2,
        )
        return TriggerLine("analog", threshold, idles_high, doubt=doubt)


def _median(values: Array, counts: Array) -> float:
    return float(values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])


def _threshold(low: float, high: float) -> float:
    """The usual one if it lies well between the levels, or else their middle."""
    margin = _LEVEL_WITHIN * (high - low)
    usual = low + margin < DEFAULT_THRESHOLD_V < high - margin
    return DEFAULT_THRESHOLD_V if usual else (low + high) / 2


def _idle_level(share: float, starts_high: bool, returns_high: bool) -> tuple[bool, str | None]:
    """Whether a two-level line that is high for `share` of the time idles there, and any doubt."""
    high = (starts_high and share > _IDLE_SHARE) or (returns_high and share > _SURE_SHARE)
    if share <= _IDLE_SHARE or (high and starts_high and share > _SURE_SHARE):
        return high, None
    edge, other = ("falling", "rising") if high else ("rising", "falling")
    return high, (
        f"is high for most of the time, and its {edge} edges are taken for the triggers. "
        f'For the others, set triggers.polarity = "{other}".'
    )


def _digital(values: Array, lengths: Array, in_volts: bool) -> TriggerLine:
    """From the value and the length of each run of equal whole numbers."""
    levels = np.unique(values).tolist()
    if len(levels) == 1:
        return TriggerLine("bit", 0.5, levels[0] > 0, levels[0])
    if len(levels) > 2:
        return _coded(values, lengths)
    low, high = levels
    share = lengths[values == high].sum() / lengths.sum()
    idles_high, doubt = _idle_level(
        share, values[0] == high, values[-1] == high and len(values) > 2
    )
    idle, active = (high, low) if idles_high else (low, high)
    may_be_volts = max(-low, high) <= _MAX_LOGIC_V
    if levels == [0, 1] or not (active or (in_volts and may_be_volts)):
        return TriggerLine("bit", (low + high) / 2, idles_high, idle, doubt)
    two_levels = f"has only the levels {low} and {high}"
    if in_volts and may_be_volts:
        doubt = doubt or (
            f"{two_levels}, which are read as volts, so each pulse has the code 1. If {active} is "
            "a code, list it in triggers.coded."
        )
        return TriggerLine("analog", _threshold(low, high), idles_high, idle, doubt)
    if may_be_volts:
        doubt = (
            f"{two_levels} and no unit, so each pulse has the code {active}. If they are volts, "
            "list it in triggers.analog."
        )
    return TriggerLine("code", (low + high) / 2, idles_high, idle, doubt)


def _coded(values: Array, lengths: Array) -> TriggerLine:
    idle = _idle_code(values, lengths)
    before, previous, word = np.append(idle, values)[:-2], values[:-1], values[1:]
    # Going back to the code before is the end of an overlap, and a sample or two is skew.
    unclear = ~is_new_code(previous, word, idle) & (word != idle) & (word != before)
    doubt = None
    if (unclear & (lengths[1:] > 2) & (lengths[:-1] > 2)).any():
        doubt = (
            "has steps that only clear bits, as from 3 to 1. They are taken for the end of "
            "overlapping pulses, and give no trigger."
        )
    return TriggerLine("code", float(values.min()) + 0.5, idle_code=idle, doubt=doubt)


def _idle_code(values: Array, lengths: Array) -> int:
    """The value at which the line rests; else the bits that are always set; else 0."""
    levels, level_of = np.unique(values, return_inverse=True)
    times = np.bincount(level_of, lengths)
    commonest, share = int(levels[times.argmax()]), times.max() / times.sum()
    visits, at_zero = np.count_nonzero(values == commonest), np.count_nonzero(values == 0)
    starts_there = values[0] == commonest and visits > at_zero
    if (starts_there and share > _IDLE_SHARE) or (visits > 2 * at_zero and share > _SURE_SHARE):
        return commonest
    stuck = int(np.bitwise_and.reduce(levels))
    return stuck if values[0] == stuck else 0


def is_new_code(previous: Array | int, word: Array | int, idle: int) -> Array:
    """Whether a step of a coded line sets a bit, counted from the idle value, or turns the sign."""
    was, now = (np.abs(value) ^ abs(idle) for value in (previous, word))
    return (word != idle) & ((now & ~was != 0) | (np.sign(previous) * np.sign(word) < 0))
