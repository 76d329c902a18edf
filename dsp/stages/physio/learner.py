"""Collects a stretch of the subject's data, and learns the heart and the eyes from it."""

import numpy as np

from ....core.block import Array, Block
from ....core.changes import Model
from ...framework.stage import StageContext
from ...geometry.covariances import find_geometry
from ..filter import Filter, FilterSettings
from . import detect, patterns
from .settings import PhysioSettings

_RATE_HZ = 200.0
_DELAY_S = 4.0
_STRETCHES = 3
# Triggers are volts or whole codes, so any step is at least this.
_STEP = 0.5


class PhysioLearner:
    """What is found is refined until three stretches have gone into it, and then stays fixed."""

    def __init__(
        self, settings: PhysioSettings, context: StageContext, timers: dict[str, int]
    ) -> None:
        """`timers` gives the row of the channel that times `heart` or `blink`, if one does."""
        self._settings, self._layout, self._timers = settings, context.layout, timers
        self._geometry = find_geometry(context.layout, context.head)
        self._step = max(1, int(context.rate // _RATE_HZ))
        self._rate, self._delay = context.rate / self._step, round(_DELAY_S * context.rate)
        band = FilterSettings(lowpass_hz=min(40.0, 0.4 * context.rate), lowpass_order=8)
        self._filter = Filter(band, context)
        self._length = round(settings.learn_s * self._rate)
        self._ranks = {"heart": settings.heart_rank, "blink": settings.blink_rank}
        self._rounds = {kind: 0 if rank else _STRETCHES for kind, rank in self._ranks.items()}
        self._stretches: list[tuple[Array, set[int]]] = []
        self._parts: list[Array] = []
        self._bad: set[int] = set()
        self._count, self._next = 0, -1
        self._levels = np.zeros((len(self._layout.rows("trigger")), 0))
        self._arrays: dict[str, Array] = {}

    def process(self, block: Block) -> list[Model]:
        if min(self._rounds.values()) >= _STRETCHES:
            return []
        if block.first != self._next:
            self._filter.reset()
        self._next = block.stop
        models: list[Model] = []
        block = self._filter.process(
            Block(block.data.copy(), block.first, block.bad, block.invalid)
        )[0]
        while block.samples:
            skipped = -block.first % self._step
            full = block.first + skipped + (self._length - self._count - 1) * self._step + 1
            part, block = block.split(min(full, block.stop))
            self._collect(part, skipped)
            if self._count == self._length and (arrays := self._learn()):
                due = part.stop + self._delay
                models.append(Model(due, "physio", due, arrays))
        return models

    def _collect(self, block: Block, skipped: int) -> None:
        # A trigger holds its peak over the step, or a brief pulse could fall between two samples.
        rows = self._layout.rows("trigger")
        levels = np.hstack((self._levels, block.data[rows]))
        levels = np.pad(levels, ((0, 0), (self._step - 1 - self._levels.shape[1], 0)), mode="edge")
        peaks = np.lib.stride_tricks.sliding_window_view(levels, self._step, axis=1)
        self._levels = levels[:, levels.shape[1] - self._step + 1 :]
        kept = block.data[:, skipped :: self._step].copy()
        kept[rows] = peaks[:, skipped :: self._step].max(axis=2)
        self._parts.append(kept)
        self._count += kept.shape[1]
        self._bad.update(block.bad)

    def _learn(self) -> dict[str, Array] | None:
        self._stretches = [*self._stretches[1 - _STRETCHES :], (np.hstack(self._parts), self._bad)]
        self._parts, self._bad, self._count = [], set(), 0
        whole = np.nan_to_num(np.hstack([data for data, _ in self._stretches]), posinf=0, neginf=0)
        whole[[row for _, rows in self._stretches for row in rows]] = 0
        usable = np.count_nonzero(whole[self._layout.field_rows], axis=1) > 0
        if usable.sum() < 3:
            return None
        found = self._separate(whole, usable)
        if all(self._rounds[kind] >= _STRETCHES for kind in found):
            return None
        data = whole[self._layout.field_rows[usable]]
        floor = np.quantile(np.linalg.svd(data, compute_uv=False), 0.25) / data.shape[1] ** 0.5
        for kind, (fields, rate_hz) in found.items():
            self._arrays[kind] = _widened(fields / max(floor, 1e-20), usable)
            self._arrays[f"{kind}_hz"] = np.array(rate_hz)
            self._rounds[kind] += 1
        return dict(self._arrays)

    def _separate(self, whole: Array, usable: Array) -> dict[str, tuple[Array, float]]:
        """By kind, the patterns at their RMS size, and the rate in Hz."""
        steps = np.diff(whole[self._layout.rows("trigger")], prepend=np.nan) > _STEP
        stimuli = [np.flatnonzero(line & ~np.roll(line, 1)) for line in steps]
        rest, sources, found = whole[self._layout.field_rows[usable]], None, {}
        for kind, find in (("heart", detect.find_beats), ("blink", detect.find_blinks)):
            if not (rank := self._ranks[kind]):
                continue
            row = self._timers.get(kind)
            timed = [] if row is None else list(find(whole[[row]], self._rate, []))
            for events in timed or find(rest, self._rate, stimuli):
                period = float(np.median(np.diff(events)))
                reach = min(period, self._rate) if kind == "heart" else self._rate
                lags = np.arange(-round(0.35 * reach), round(0.6 * reach))
                if self._settings.method == "ssp":
                    sources = patterns.principal_sources(rest, events, lags)
                elif sources is None:
                    sources = patterns.independent_sources(rest)
                if not len(courses := patterns.locked_courses(sources, events, lags, rank)):
                    continue
                fields = patterns.fit_patterns(rest, courses, self._rate)
                sized = fields * courses.std(axis=1)
                # Brain responses can recur as regularly as a heart, and may have no trigger.
                doubtful = kind == "heart" and not timed and self._geometry
                if not (doubtful and patterns.is_brain(sized[:, 0], doubtful, usable)):
                    found[kind], rest = (sized, self._rate / period), rest - fields @ courses
                    stimuli.append(events)
                    break
        return found


def _widened(array: Array, usable: Array) -> Array:
    """With a row of NaN for each channel that was bad, since nothing is known of it."""
    wide = np.full((len(usable), array.shape[1]), np.nan)
    wide[usable] = array
    return wide
