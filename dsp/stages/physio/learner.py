"""The learner of the `physio` stage."""

from dataclasses import replace

import numpy as np

from ....core.block import Array, Block
from ....core.changes import Model
from ...framework.stage import StageContext
from ...geometry.covariances import find_geometry
from ..filter import Filter, FilterSettings
from . import detect, patterns
from .settings import PhysioSettings

# The data is low-passed, and decimated to no less than this sampling rate.
_LOWPASS_HZ, _DECIMATED_RATE = 40.0, 200.0
# A model is due this long after its data, which leaves time to compute it.
_DELAY_S = 4.0
_SEGMENTS = 3
# An epoch runs from and to these shares of 1 s around its event, or of a shorter heart period.
_EPOCH_BEFORE, _EPOCH_AFTER = 0.35, 0.6
# The quantile of the data's singular values that stands for the sensors' noise.
_FLOOR_QUANTILE = 0.25
# Triggers are volts or whole codes, so any step is at least this.
_MIN_TRIGGER_STEP = 0.5


class PhysioLearner:
    """The estimator of the heart's and the eyes' patterns, from segments of `learn_s`.

    What is found is refined until three segments have gone into it, and then stays fixed. A model
    has `heart` and `blink`, as (field channels, patterns) over the sensors' noise, and their
    repetition rates `heart_hz` and `blink_hz`.
    """

    def __init__(
        self, settings: PhysioSettings, context: StageContext, ecg_eog_rows: dict[str, int | None]
    ) -> None:
        """`ecg_eog_rows` has the row of the channel that times `heart` or `blink`, or None."""
        self._settings, self._layout, self._ecg_eog_rows = settings, context.layout, ecg_eog_rows
        self._geometry = find_geometry(context.layout, context.head)
        self._factor = max(1, int(context.rate // _DECIMATED_RATE))
        self._rate, self._delay = context.rate / self._factor, round(_DELAY_S * context.rate)
        band = FilterSettings(lowpass_hz=min(_LOWPASS_HZ, 0.4 * context.rate), lowpass_order=8)
        self._filter = Filter(band, context)
        self._length = round(settings.learn_s * self._rate)
        self._ranks = {"heart": settings.heart_rank, "blink": settings.blink_rank}
        self._fits = {kind: 0 if rank else _SEGMENTS for kind, rank in self._ranks.items()}
        self._segments: list[tuple[Array, set[int]]] = []
        self._parts: list[Array] = []
        self._bad: set[int] = set()
        self._count, self._next = 0, -1
        # The triggers' last samples, for the next block's first peak.
        self._tail = np.zeros((len(self._layout.rows("trigger")), 0))
        self._arrays: dict[str, Array] = {}

    def process(self, block: Block) -> list[Model]:
        if min(self._fits.values()) >= _SEGMENTS:
            return []
        if block.first != self._next:
            self._filter.reset()
        self._next = block.stop
        models: list[Model] = []
        (block,) = self._filter.process(replace(block, data=block.data.copy()))
        while block.samples:
            offset = -block.first % self._factor
            full = block.first + offset + (self._length - self._count - 1) * self._factor + 1
            part, block = block.split(min(full, block.stop))
            self._collect(part, offset)
            if self._count == self._length and (arrays := self._learn()):
                due = part.stop + self._delay
                models.append(Model(due, "physio", due, arrays))
        return models

    def _collect(self, block: Block, offset: int) -> None:
        # A trigger keeps its peak over the dropped samples, or a brief pulse could be lost.
        rows = self._layout.rows("trigger")
        levels = np.hstack((self._tail, block.data[rows]))
        levels = np.pad(levels, ((0, 0), (self._factor - 1 - self._tail.shape[1], 0)), mode="edge")
        peaks = np.lib.stride_tricks.sliding_window_view(levels, self._factor, axis=1)
        self._tail = levels[:, levels.shape[1] - self._factor + 1 :]
        kept = block.data[:, offset :: self._factor].copy()
        kept[rows] = peaks[:, offset :: self._factor].max(axis=2)
        self._parts.append(kept)
        self._count += kept.shape[1]
        self._bad.update(block.bad)

    def _learn(self) -> dict[str, Array] | None:
        self._segments = [*self._segments[1 - _SEGMENTS :], (np.hstack(self._parts), self._bad)]
        self._parts, self._bad, self._count = [], set(), 0
        whole = np.nan_to_num(np.hstack([data for data, _ in self._segments]), posinf=0, neginf=0)
        whole[[row for _, rows in self._segments for row in rows]] = 0
        usable = np.count_nonzero(whole[self._layout.field_rows], axis=1) > 0
        if usable.sum() < 3:
            return None
        found = self._separate(whole, usable)
        if all(self._fits[kind] >= _SEGMENTS for kind in found):
            return None
        data = whole[self._layout.field_rows[usable]]
        floor = np.quantile(np.linalg.svdvals(data), _FLOOR_QUANTILE) / data.shape[1] ** 0.5
        for kind, (fields, repetition_hz) in found.items():
            # Nothing is known of a channel that was bad.
            self._arrays[kind] = np.full((len(usable), fields.shape[1]), np.nan)
            self._arrays[kind][usable] = fields / max(floor, 1e-20)
            self._arrays[f"{kind}_hz"] = np.array(repetition_hz)
            self._fits[kind] += 1
        return dict(self._arrays)

    def _separate(self, whole: Array, usable: Array) -> dict[str, tuple[Array, float]]:
        """By kind, the patterns at their RMS size, and the repetition rate in Hz."""
        steps = np.diff(whole[self._layout.rows("trigger")], prepend=np.nan) > _MIN_TRIGGER_STEP
        stimuli = [np.flatnonzero(line & ~np.roll(line, 1)) for line in steps]
        residual, sources, found = whole[self._layout.field_rows[usable]], None, {}
        for kind, find in (("heart", detect.find_beats), ("blink", detect.find_blinks)):
            if not (rank := self._ranks[kind]):
                continue
            row = self._ecg_eog_rows[kind]
            timed = [] if row is None else list(find(whole[[row]], self._rate, []))
            for events in timed or find(residual, self._rate, stimuli):
                period = float(np.median(np.diff(events)))
                reach = min(period, self._rate) if kind == "heart" else self._rate
                lags = np.arange(-round(_EPOCH_BEFORE * reach), round(_EPOCH_AFTER * reach))
                if self._settings.method == "ssp":
                    sources = patterns.principal_sources(residual, events, lags)
                elif sources is None:
                    sources = patterns.independent_sources(residual)
                time_courses = patterns.locked_time_courses(sources, events, lags, rank)
                if not len(time_courses):
                    continue
                fields = patterns.fit_patterns(residual, time_courses, self._rate)
                sized = fields * time_courses.std(axis=1)
                # Brain responses can recur as regularly as a heart, and may have no trigger.
                geometry = self._geometry if kind == "heart" and not timed else None
                if not (geometry and patterns.is_brain(sized[:, 0], geometry, usable)):
                    found[kind] = sized, self._rate / period
                    residual = residual - fields @ time_courses
                    stimuli.append(events)
                    break
        return found
