"""From a model and a mask to the weights of the filter."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from zlib import crc32

import numpy as np

from ....core.block import Array, Bad
from ....core.changes import Arrays
from ...framework.cascade import Cascade
from ...framework.causal_filter import CausalWeights
from ...framework.protocols import StageCalibration, good_fields
from ...framework.stage import StageContext
from ...geometry.helmet import Helmet
from ...numerics.stft import window_size
from ..gradiometer.fixed import FixedGradiometer
from . import version1
from .causal import Subspace, design_causal, leading_subspace, tap_count
from .covariance import BrainCovariance, Protected, Whitener
from .frames import HIGHEST_HZ
from .model import FieldModel
from .origin import MIN_PRIMARIES, SourceSpace
from .room import Room
from .settings import FssscSettings, in_bands
from .transients import Transients
from .windowed import BinWeights

_MAX_GUARDED = 20


@dataclass(frozen=True, eq=False)
class FastWeights:
    """What the `fast` stream runs. It is made ahead, and crosses to that stream's process."""

    key: int
    """Stands for the mask and the upstream matrices for which it was made."""
    filter: CausalWeights | None
    guard: Subspace | None


class Designer:
    """What stays while models come and go: settings, geometry, calibration and upstream stages."""

    def __init__(self, settings: FssscSettings, context: StageContext) -> None:
        self.settings, self.context = settings, context
        self.size = window_size(settings.window_s, context.rate)
        self.step_hz = context.rate / self.size
        self.lookahead = round(settings.lookahead_ms * context.rate / 1000)
        self.taps = tap_count(context.rate, self.lookahead)
        self.helmet = Helmet(context.layout, context.head)
        self.kept = in_bands(settings.keep_hz, np.arange(self.size // 2 + 1), self.step_hz)
        """(bins,) of bool: those that the user wants left alone."""
        placed = (self.helmet.placed & self.helmet.primary).sum()
        self.linearises = bool(settings.live and self.helmet.has_head and placed >= MIN_PRIMARIES)
        """Whether the array is large enough to show its own sensors' errors."""
        self._spaces: dict[int, SourceSpace] = {}
        self.set_calibration(None)

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        self.room = Room.from_calibration(calibration, self.size) if calibration else None
        self._calibrated: FieldModel | None = None
        self.upstream = self.context.upstream
        """The stages whose matrices shape the input."""
        # Doing the gradiometer and undoing it is doing nothing, and W(f) then chooses the weights
        # of the references at each frequency.
        stages = self.upstream.stages
        last = stages[-1] if stages else None
        self.absorbs = bool(
            self.room and isinstance(last, FixedGradiometer) and last.projection() is not None
        )
        """Whether this stage does the work of the gradiometer just before it."""
        if self.absorbs:
            self.upstream = Cascade(stages[:-1])

    def model(self, live: Arrays | None) -> FieldModel | None:
        """That of a learner's arrays, or else of the calibration alone."""
        if version1.is_model(live) if live else self.context.first_version:
            return version1.field_model(live, self.room, self.settings, self.context, self.size)
        if live:
            return FieldModel.from_arrays(live)
        if self.room and self._calibrated is None:
            self._calibrated = self.room.model(self.helmet, self.settings.protection)
        return self._calibrated

    def space(self, levels: Array, good: Array, mixing: Array | None, axes: Array) -> SourceSpace:
        """The latest are kept, since a lead field is slow to make."""
        key = _checksum(levels, good, axes, *([] if mixing is None else [mixing]))
        space = self._spaces.pop(key, None) or SourceSpace(
            self.helmet, axes, Whitener(levels, good, mixing)
        )
        self._spaces = dict([*self._spaces.items(), (key, space)][-2:])
        return space

    def design(self, model: FieldModel | None, bad: Bad, raw: bool = False) -> "Design | None":
        """For the stage's input, or for `raw` data. None if there is nothing to go by."""
        if model is None:
            return None
        good = good_fields(self.context.layout, bad) & model.known
        stages = () if raw else self.upstream.stages
        if any(s.invalidates_references and not s.status().unmet_requirement for s in stages):
            good &= self.helmet.primary
        matrices = [] if raw else self.upstream.projections(bad)
        return (
            Design(self, model, good, mixing_of(model.projected, matrices)) if good.any() else None
        )


def mixing_of(projected: Array, matrices: list[Array]) -> Array | None:
    """S: the projection that the data came with, and then these matrices. None for the identity."""
    if projected.size:
        matrices = [np.eye(len(projected)) - projected @ projected.T, *matrices]
    return reduce(lambda first, then: then @ first, matrices) if matrices else None


class Design:
    """The filter for one model and one set of good channels. Each part is made when first used."""

    def __init__(
        self, designer: Designer, model: FieldModel, good: Array, mixing: Array | None
    ) -> None:
        self._designer, self.model = designer, model
        self.key = _checksum(good, *([] if mixing is None else [mixing]))
        self.space = designer.space(model.levels, good, mixing, model.axes)
        self.whitener = self.space.whitener
        self._components = model.components.where(~designer.kept[model.bins])

    @cached_property
    def _protected(self) -> Protected:
        factors = (self.whitener.fields(factor.astype(float)) for factor in self.model.brains)
        return Protected(
            [*map(BrainCovariance.of, factors)], self.model.band, self.model.protection
        )

    @cached_property
    def windowed(self) -> BinWeights:
        project = self._designer.settings.equation_5
        return BinWeights(self._components, self.whitener, self._protected, project)

    @cached_property
    def transients(self) -> Transients:
        step_hz = self._designer.step_hz
        searched = ~self._designer.kept[: round(HIGHEST_HZ / step_hz) + 1]
        return Transients(self.space, self._expected, self._components, searched, step_hz)

    @cached_property
    def _expected(self) -> Protected:
        return replace(self._protected, level=self.model.expected)

    @cached_property
    def _judging(self) -> BinWeights:
        if np.array_equal(self.model.expected, self.model.protection):
            return self.windowed
        return BinWeights(self._components, self.whitener, self._expected, project=False)

    def surprise(self, spectrum: Array, removed: Array | None = None) -> tuple[Array, Array]:
        """The searched bins of a frame, whitened, and their `Transients.energy`.

        Give what `windowed` has `removed`, if that is known.
        """
        spectrum = spectrum[: len(self.transients.searched)]
        if removed is None or self._judging is not self.windowed:
            removed = self._judging.interference(spectrum)
        x, y = self._whitened(spectrum), self._whitened(spectrum - removed[: len(spectrum)])
        return x, self.transients.energy(x, y)

    def _whitened(self, spectrum: Array) -> Array:
        """(bins, field channels, 1) in units of the floor, of a spectrum in tesla."""
        floor = np.sqrt(self.model.shape[: len(spectrum), None, None])
        return self.whitener.data(spectrum[..., None] / floor)

    def in_tesla(self, whitened: Array, bins: Array) -> Array:
        """(bins, field channels) at the stage's input, of some bins of a whitened frame."""
        sized = whitened[..., 0] * self.model.levels * np.sqrt(self.model.shape[bins, None])
        return self.whitener.at_input(sized.T).T

    @cached_property
    def fast(self) -> FastWeights:
        designer, weights = self._designer, np.sqrt(self.model.mean_protection)
        factor = np.hstack(
            [b.factor * w for b, w in zip(self._protected.brains, weights, strict=True)]
        )
        brain = BrainCovariance.of(factor)
        # Version 1 did not hold kept bands apart here.
        kept = designer.kept & (not designer.context.first_version)
        parts = self._components, self.whitener, self._protected, brain, kept
        causal = design_causal(*parts, designer.taps, designer.lookahead)
        return FastWeights(self.key, causal, self._guard(brain))

    def _guard(self, brain: BrainCovariance) -> Subspace | None:
        """A gain that changes from sample to sample cannot spare a band, so a kept one ends it."""
        designer, outside = self._designer, self.space.outside
        if (
            not (designer.settings.guard and designer.helmet.has_head and outside)
            or designer.kept.any()
        ):
            return None
        # The filter has bent a burst toward the room's own patterns, which also hold the sensors'
        # errors. They take the directions that the smooth fields leave.
        known = self._components.patterns.T.astype(complex)
        smooth = outside[-1].patterns * self.model.levels[:, None]
        weight = 1 + np.linalg.norm(known / self.model.levels[:, None])
        patterns = np.hstack((weight * smooth, np.real(known), np.imag(known)))
        return leading_subspace(
            patterns,
            self.whitener,
            brain,
            np.ones(min(_MAX_GUARDED, max(3, self.whitener.dimensions // 2))),
        )


def _checksum(*arrays: Array) -> int:
    return reduce(lambda crc, array: crc32(array.tobytes(), crc), arrays, 0)
