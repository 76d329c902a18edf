"""The learner: from the last `memory_s` of raw data to a `FieldModel`, every few seconds."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ....core.block import Array, Bad, Block
from ....core.changes import Model
from ...framework.protocols import good_fields
from ...geometry.axes import fit_axes
from ...geometry.curvature import FITTED_HZ, CurvatureFit
from ...numerics.floor import NoiseFloor, measure_floor
from .covariance import BrainCovariance, Covariance, Protected
from .design import Design, Designer, mixing_of
from .frames import CONDITIONING, Frames, Products, SlidingSpectra
from .interference import BandData, find_interference, on_other_channels, pooled, strays
from .model import Components, FieldModel, is_calibrated, sensors_apart
from .origin import MIN_PRIMARIES, SourceSpace
from .settings import USUAL_GAMMA, in_bands
from .sources import ActiveSources, LeadField, protection_of
from .transients import affected

_DUE_S = 2.0
"""From the end of a model's data to the sample at which it is due, and the least between two."""
# Once the memory is this full, every second model is left out, unless a new source has begun.
_SETTLED_FRAMES = 16
_MIN_FRAMES = 4
# Each of the first four bands has its own G, and the last of them serves all above. Those above
# only bound the size of the arrays.
_BANDS_HZ = (0, 8, 14, 31, 70, 140, 260, 380)
_LEARNT_BANDS = 4
# The floor and the axes change slowly, and are measured with every so manyth model.
_MEASURED_EVERY, _MEASURED_FRAMES = 8, 40
# Of sparse Bayesian learning in each model, and while a source has just begun.
_STEPS, _STEPS_AT_ONSET = 2, 6
_CLEAR_OF_THE_BRAIN = 100.0
# Above the sensors' own band little changes. As a rule a model renews one such band.
_ALWAYS_RENEWED = 5
# Where the `fast` stream's one R is averaged.
_MEAN_HZ = (2.0, 60.0)


@dataclass(frozen=True, eq=False)
class _Sensors:
    """What is known of the sensors, for one model."""

    floor: NoiseFloor
    curvature: Array
    space: SourceSpace


@dataclass(frozen=True, eq=False)
class _Band:
    """What was learnt in one range of bins."""

    components: Components
    calibrated: Array
    brain: BrainCovariance


class FssscLearner:
    """The learner of FSSSC, which follows the interference, the brain and the sensors."""

    def __init__(self, designer: Designer) -> None:
        self._designer, helmet = designer, designer.helmet
        context, settings, hop = designer.context, designer.settings, designer.size // 2
        self._curvature = CurvatureFit(helmet) if designer.linearises else None
        products = Products(helmet, context, [CONDITIONING]) if self._curvature else None
        self._memory = SlidingSpectra(context, designer.size, settings.memory_s, products)
        self._due = hop * max(1, round(_DUE_S * context.rate / hop))
        count = self._memory.bins
        edges = np.unique([*(min(count, round(hz / designer.step_hz)) for hz in _BANDS_HZ), count])
        self._bands = [slice(*ends) for ends in pairwise(edges.tolist())]
        self._named = in_bands(settings.remove_hz, np.arange(count), designer.step_hz)
        self._sources = ActiveSources(count)
        self._learnt: dict[int, _Band] = {}
        self._floor: NoiseFloor | None = None
        self._axes, self._read = helmet.orientations, np.zeros(len(helmet.primary), bool)
        self._model: FieldModel | None = None
        self._judge: tuple[Bad, Design | None] | None = None
        self._room, self._models, self._skipped = designer.room, 0, False

    def process(self, block: Block) -> list[Model]:
        models = []
        for sample, came in self._memory.feed(block):
            if came:
                self._judge_newest(block.bad)
            if sample % self._due == 0 and (model := self._learn(block.bad)):
                self._model, self._judge = model, None
                hot = self._designer.context.stream == "fast"
                design = self._designer.design(model, block.bad) if hot else None
                due = sample + self._due
                models.append(Model(due, "fsssc", due, model.to_arrays(), design and design.fast))
        return models

    def _judge_newest(self, bad: Bad) -> None:
        """Mark a transient in the newest frame, so that it is not learnt as interference."""
        if self._model is None:
            return
        spectrum, valid = self._memory.newest(self._model.curvature)
        bad = tuple(sorted({*bad, *self._designer.context.layout.field_rows[~valid].tolist()}))
        if self._judge is None or self._judge[0] != bad:
            self._judge = bad, self._designer.design(self._model, bad, raw=True)
        if design := self._judge[1]:
            x, energy = design.surprise(spectrum)
            if energy.max() > 1:
                is_brain = design.transients.origin(x, energy).kind == "brain"
                self._memory.mark_newest(energy > 1, affected(energy), is_brain)

    def _learn(self, bad: Bad) -> FieldModel | None:
        designer = self._designer
        wanted = good_fields(designer.context.layout, bad) & designer.helmet.predictable
        if designer.room and not designer.linearises:
            wanted &= designer.room.usable
        read, frames = self._memory.choose(wanted)
        if len(frames) < _MIN_FRAMES or read.sum() < 3:
            return None
        changed = designer.room is not self._room or not np.array_equal(read, self._read)
        calm = not (frames.has_news or changed)
        self._skipped = calm and len(frames) > _SETTLED_FRAMES and not self._skipped
        if self._skipped:
            return None
        self._room, self._read, self._models = designer.room, read, self._models + 1
        sensors = self._measure_sensors(frames, changed)
        turn = _ALWAYS_RENEWED + self._models % max(1, len(self._bands) - _ALWAYS_RENEWED)
        for number in range(len(self._bands)):
            if not calm or number < _ALWAYS_RENEWED or number == turn:
                self._learnt[number] = self._learn_band(number, frames, sensors)
        return self._assemble(sensors)

    def _measure_sensors(self, frames: Frames, changed: bool) -> _Sensors:
        anew = changed or self._models in (2, 4) or self._models % _MEASURED_EVERY == 0
        if anew or self._floor is None:
            self._floor = self._measure_floor(frames)
        floor, mixing = self._floor, mixing_of(self._floor.projected, [])

        def sensors() -> _Sensors:
            space = self._designer.space(floor.levels, self._read, mixing, self._axes)
            return _Sensors(floor, curvature, space)

        curvature = self._fit_curvature(frames, floor)
        if anew and mixing is None and self._designer.linearises:
            self._fit_axes(frames, sensors())
        return sensors()

    def _measure_floor(self, frames: Frames) -> NoiseFloor:
        designer, room = self._designer, self._room
        spectra = frames.calmest(_MEASURED_FRAMES).raw(slice(None))[0]
        floor = measure_floor(spectra, self._read, designer.step_hz, designer.context.rate)
        if room is None:
            return floor
        # A brain raises the live shape. But one far above the empty room's means a filtered room.
        calibrated = room.shape[: len(floor.shape)]
        filtered = (calibrated < 0.3) & (floor.shape > 10 * calibrated)
        return replace(
            floor, shape=np.where(filtered, floor.shape, np.minimum(calibrated, floor.shape))
        )

    def _fit_curvature(self, frames: Frames, floor: NoiseFloor) -> Array:
        helmet = self._designer.helmet
        placed = self._read & helmet.placed & helmet.primary
        if self._curvature is None or floor.projected.size or placed.sum() < MIN_PRIMARIES:
            return np.zeros((len(placed), 0), np.float32)
        low, high = (max(1, round(hz / self._designer.step_hz)) for hz in FITTED_HZ)
        bins = slice(low, high + 1)
        spectra, products = (part * frames.steady[bins, None] for part in frames.raw(bins))
        fitted = self._curvature.solve(spectra, products, placed, floor.levels).astype(np.float32)
        return fitted if fitted.any() else fitted[:, :0]

    def _fit_axes(self, frames: Frames, sensors: _Sensors) -> None:
        """From the strongest components of the lower bins, wherever they point."""
        if (lead := sensors.space.lead) is None:
            return
        bins, levels = slice(1, self._bands[:_LEARNT_BANDS][-1].stop), sensors.floor.levels
        band = self._band_data(bins, frames.calmest(_MEASURED_FRAMES), sensors)
        level = self._sources.level[bins]
        even = Covariance(Protected.of(lead.even, level), band.spectra[:, :, :0])
        found = strays(band.spectra, band.frames, even, _CLEAR_OF_THE_BRAIN)
        strong = Components.of_stack(np.arange(len(level)), found * levels[:, None])
        chance = (np.median(levels) ** 2 * (1 + level) / band.frames)[strong.bins]
        axes = fit_axes(self._designer.helmet, strong.patterns.T, chance, self._read)
        self._axes = self._axes if axes is None else axes

    def _band_data(
        self, bins: slice, frames: Frames, sensors: _Sensors, used: Array | None = None
    ) -> BandData:
        """Of the cells that are `used`, by default the steady ones."""
        used, shape = frames.steady[bins] if used is None else used, sensors.floor.shape[bins]
        spectra, numbers = (
            frames.linearised(bins, sensors.curvature),
            np.arange(bins.start, bins.stop),
        )
        spectra *= (used / np.sqrt(shape[:, None])).astype(np.float32)[:, None]
        calibrated = np.zeros((len(numbers), len(self._read), 0), complex)
        if room := self._room:
            calibrated = (
                room.components.stack(numbers) * np.sqrt(room.shape[bins] / shape)[:, None, None]
            )
        searched = ~self._designer.kept[bins] & (self._named[bins] | self._designer.settings.live)
        count = np.maximum(1, used.sum(axis=1))
        whitened = sensors.space.whitener.data(spectra)
        return BandData(numbers, whitened, count, calibrated, searched, self._named[bins])

    def _alternate(
        self, number: int, band: BandData, lead: LeadField, frames: Frames, sensors: _Sensors
    ) -> Covariance:
        """N given G, and then G given N. The brain's transients count only for G."""
        bins, source, whole = self._bands[number], min(number, _LEARNT_BANDS - 1), band
        if frames.brain[bins].any():
            whole = self._band_data(bins, frames, sensors, frames.steady[bins] | frames.brain[bins])
        steps = _STEPS_AT_ONSET if frames.brain[bins, -4:].any() else _STEPS
        steps *= number < _LEARNT_BANDS

        def once() -> Covariance:
            expected = self._sources.expected(source, bins, lead)
            found = find_interference(band, sensors.space, expected, in_basis=True)
            data = whole.spectra, whole.frames, found.patterns
            self._sources.update(source, bins, lead, *data, steps)
            return found

        if steps and self._models <= 2:
            once()
        return once()

    def _learn_band(self, number: int, frames: Frames, sensors: _Sensors) -> _Band:
        settings, space, bins = self._designer.settings, sensors.space, self._bands[number]
        band, lead = self._band_data(bins, frames, sensors), space.lead if settings.live else None
        adapts = lead is not None and space.is_large
        if lead and adapts:
            found = self._alternate(number, band, lead, frames, sensors)
            brain = self._sources.covariance(min(number, _LEARNT_BANDS - 1), lead)
        else:
            brain = space.even
            protected = Protected.of(brain, np.full(len(band.bins), settings.protection))
            found = find_interference(band, space, protected, in_basis=False)
            if lead:
                self._sources.update(None, bins, lead, band.spectra, band.frames, found.patterns, 0)
        patterns, others = found.patterns * space.whitener.levels[:, None], ~self._read
        if others.any():
            spectra = frames.linearised(bins, sensors.curvature)[:, others]
            spectra = spectra / np.sqrt(sensors.floor.shape[bins, None, None])
            valid = frames.valid[:, others].T * frames.steady[bins, None]
            level = self._sources.level[bins]
            patterns[:, others] = on_other_channels(found, band, space, spectra, valid, level)
        if adapts and number < _ALWAYS_RENEWED and not settings.equation_5:
            patterns = pooled(patterns, space.whitener, found.protected)
        patterns = sensors_apart(patterns, sensors.floor.levels)
        calibrated = is_calibrated(patterns, band.calibrated, sensors.floor.levels)
        return _Band(Components.of_stack(band.bins, patterns), calibrated, brain)

    def _assemble(self, sensors: _Sensors) -> FieldModel:
        designer, room, floor = self._designer, self._room, sensors.floor
        live, gamma = designer.settings.live, designer.settings.protection
        count, learnt = designer.size // 2 + 1, self._memory.bins
        bands = list(self._learnt.values())
        if room:
            above = room.components.where(room.components.bins >= learnt)
            bands.append(_Band(above, np.ones(len(above), bool), bands[-1].brain))
        beta = np.pad(self._sources.level, (0, count - learnt), mode="minimum")
        if live and sensors.space.is_large:
            starts = [bins.start for bins in self._bands[:_LEARNT_BANDS]]
            band = np.searchsorted(starts, np.arange(count), "right") - 1
            each = protection_of(beta, 1)
            counted = slice(*(round(hz / designer.step_hz) for hz in _MEAN_HZ))
            mean = np.bincount(band[counted], gamma * each[counted], len(starts)) / len(
                band[counted]
            )
        else:
            band, mean = np.zeros(count, int), np.array([gamma])
            each = np.clip(beta / 1.5, 1, 32) if live else np.ones(count)
        return FieldModel(
            levels=floor.levels,
            shape=np.pad(floor.shape, (0, count - learnt), mode="edge"),
            known=self._read,
            bins=np.concatenate([b.components.bins for b in bands]),
            patterns=np.vstack([b.components.patterns for b in bands]).astype(np.complex64),
            calibrated=np.concatenate([b.calibrated for b in bands]),
            brains=np.array(
                [b.brain.factor * floor.levels[:, None] for b in bands[: len(mean)]], np.float32
            ),
            band=band,
            protection=gamma * each,
            expected=max(gamma, USUAL_GAMMA) * each,
            mean_protection=mean,
            projected=floor.projected,
            axes=self._axes,
            curvature=sensors.curvature,
        )
