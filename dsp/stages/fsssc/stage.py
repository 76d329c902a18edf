"""The `fsssc` stage: one model, applied in windows on `clean` and causally on `fast`."""

from typing import Any

import numpy as np

from ....core.block import Array, Bad, Block
from ....core.changes import Arrays, Model
from ....core.errors import listing
from ...framework.causal_filter import CausalFilter
from ...framework.overlap_add import OverlapAdd
from ...framework.protocols import EmptyRoom, Learner, SpatialOperator, StageCalibration
from ...framework.stage import Stage, StageContext, StageStatus
from ...geometry.axes import askew_channels, describe_askew
from ...geometry.head import needs_head
from ...health.marks import RepairMarks, SpoiltMarks
from ...numerics.stft import WindowedFft
from ..filter import Filter
from .causal import Guard
from .design import Design, Designer, FastWeights
from .frames import Products
from .learner import FssscLearner
from .model import FieldModel
from .origin import MAX_BODY_T
from .room import learn_room
from .settings import FssscSettings
from .windowed import HighpassRinging, unless_worse

# The status leaves out live components weaker than this on every channel: chance makes a few.
_LISTED_DB = 6.0


class Fsssc(Stage[FssscSettings]):
    """Frequency-specific signal space classification (FSSSC): a Wiener filter at each frequency.

    y(f) = R(R + N)⁻¹x(f). The package's docstring defines the symbols, and says how each is learnt.

    References
    ----------
    Xiang et al. (2022). Spatial and frequency specific artifact reduction in optically pumped
    magnetometer recordings. J. Integr. Neurosci. 21, 145. doi:10.31083/j.jin2105145
    """

    name = "fsssc"
    settings_type = FssscSettings
    version = 2

    def __init__(self, settings: FssscSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        layout, rate = context.layout, context.rate
        self._designer = designer = Designer(settings, context)
        if context.stream == "fast":
            self.delay = designer.lookahead
            self._form = CausalFilter(layout, rate, designer.taps, self.delay)
        else:
            self.delay = designer.size
            self._transform = WindowedFft(len(layout.field_rows), designer.size)
            self._form = OverlapAdd(layout, designer.size, self._estimate)
            self.hop = self._form.hop
        self._guard, self._ringing = Guard(layout, rate), HighpassRinging(context)
        self._spoilt, self._repairs = SpoiltMarks(layout, rate, self._is_spoilt), RepairMarks(rate)
        # The curvature can be subtracted only if it is known how it has been changed on the way.
        upstream = context.upstream.stages
        plain = all(
            isinstance(s, Filter | SpatialOperator) and not s.delay and not s.is_time_varying
            for s in upstream
        )
        filters = [stage.settings for stage in upstream if isinstance(stage, Filter)]
        self._products = (
            Products(designer.helmet, context, filters) if plain and designer.linearises else None
        )
        self._observed: Array | None = None
        self._bad: Bad = ()
        self._latest: Design | None = None
        self._take(None)

    @classmethod
    def fit(cls, settings: FssscSettings, empty_room: EmptyRoom) -> Arrays:
        return learn_room(empty_room, settings.window_s)

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        self.revision += 1
        self._designer.set_calibration(calibration)
        self._take(None)

    def absorbs_previous(self) -> bool:
        return self._designer.absorbs

    def fitted_channels(self) -> Array | None:
        return self._model and self._model.known

    def learner(self) -> Learner | None:
        return FssscLearner(self._designer) if self._learns() else None

    def set_model(self, model: Model) -> None:
        self._take(model.arrays, model.prepared)

    def _take(self, live: Arrays | None, prepared: FastWeights | None = None) -> None:
        self._model: FieldModel | None = self._designer.model(live)
        self._prepared = prepared
        self._designs: dict[tuple[Bad, int], Design | None] = {}
        self._in_use: tuple[Bad, int] | None = None
        self._summary: list[dict[str, Any]] | None = None

    def _learns(self) -> bool:
        helmet = self._designer.helmet
        classifies = self.settings.live and (helmet.has_head or not helmet.primary.all())
        return (classifies or bool(self.settings.remove_hz)) and len(helmet.primary) >= 3

    def status(self) -> StageStatus:
        designer, model = self._designer, self._model
        if not (designer.room or self._learns()):
            return StageStatus(
                "It needs an empty room (`opmd calibrate`, then --calibration), or a head to "
                f"learn by. {needs_head(self.layout)}"
            )
        notes, names = [], self._names()
        if not designer.helmet.has_head:
            notes.append(
                "Without the sensors' geometry nothing is protected: only the calibration, what "
                "the references see, and the named bands are removed."
            )
        elif designer.room is None:
            notes.append("It has no empty room, and learns from the first seconds of data.")
        notes += designer.room.notes(designer.step_hz) if designer.room else []
        if designer.room and not designer.room.usable.all():
            fate = "masked until a live model has them" if self._learns() else "masked"
            notes.append(
                f"These channels were bad in the empty room, and are {fate}: "
                f"{listing(np.array(names)[~designer.room.usable].tolist())}. "
                "Calibrate again once they work."
            )
        if model and model.projected.size:
            notes.append(
                f"The data lack {model.projected.shape[1]} dimensions, as after projectors or SSS, "
                "and are cleaned within the rest. Unprojected data keep more brain signal."
            )
        if model and (askew := askew_channels(designer.helmet, model.axes, names)):
            notes.append(describe_askew(askew))
        return StageStatus(notes=notes)

    def _names(self) -> list[str]:
        return [self.layout.names[row] for row in self.layout.field_rows]

    def components(self) -> list[dict[str, Any]]:
        if self._summary is None and (model := self._model):
            removed, step_hz = ~self._designer.kept[model.bins], self._designer.step_hz
            strong = np.abs(model.patterns / model.levels).max(axis=1, initial=0) ** 2 + 1 > 10 ** (
                _LISTED_DB / 10
            )
            self._summary = [
                {"stage": self.name, "origin": origin, **entry}
                for origin, listed in (
                    ("calibration", model.calibrated),
                    ("live", ~model.calibrated & strong),
                )
                for entry in model.components.where(listed & removed).summary(
                    model.levels, self._names(), step_hz
                )
            ]
        return self._summary or []

    def observe(self, raw: Block) -> None:
        self._observed = self._products.of(raw) if self._products else None

    def process(self, block: Block) -> list[Block]:
        self._linearise(block)
        if isinstance(self._form, CausalFilter):
            self._use(self._form, block.bad)
            return self._finish(self._form.process(block))
        # A hop at a time, so that the marks follow each frame's design whatever the blocks are.
        done, hop = [], self._form.hop
        while block.samples:
            part, block = block.split(min(block.stop, (block.first // hop + 1) * hop))
            done += self._finish(self._form.process(part))
        return done

    def flush(self) -> list[Block]:
        if blocks := self._finish(self._form.flush()):
            blocks[-1].events += self._repairs.close() + self._spoilt.close()
        return blocks

    def reset(self) -> None:
        for part in (self._form, self._ringing, self._guard, self._products):
            if part:
                part.reset()

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """With no transient."""
        result, fields = patterns.astype(complex), self.layout.field_index
        cycles, design = frequency_hz / self.context.rate, self._design(bad)
        if design and isinstance(self._form, OverlapAdd):
            result[fields] -= design.windowed.removed(cycles * self._designer.size, result[fields])
        elif design and (weights := design.fast.filter):
            result[fields] -= weights.removed(cycles, self.delay, result[fields])
        return result

    def _design(self, bad: Bad) -> Design | None:
        if (key := (bad, self._designer.upstream.revision)) not in self._designs:
            made = self._designer.design(self._model, bad)
            self._designs = dict([*self._designs.items(), (key, made)][-2:])
        return self._designs[key]

    def _linearise(self, block: Block) -> None:
        """x ← x - K·(h ⊗ h)."""
        products, self._observed = self._observed, None
        if products is not None and self._model and self._model.curvature.size:
            error = self._designer.upstream.project(self._model.curvature @ products, block.bad)
            block.data[self.layout.field_index] -= error

    def _use(self, form: CausalFilter, bad: Bad) -> None:
        if (key := (bad, self._designer.upstream.revision)) == self._in_use:
            return
        design, weights = self._design(bad), None
        if design:
            ready = self._prepared
            weights = ready if ready and ready.key == design.key else design.fast
            self._guard.use(weights.guard, design.whitener.good / design.model.levels)
        else:
            self._guard.use(None, np.zeros(0))
        # A channel that is taken back must not fade in from weights that left it uncleaned.
        back = np.isin(self.layout.field_rows, list({*self._bad} - {*bad}))
        is_new = self._latest is not None and not self._latest.model.known[back].all()
        # The outgoing weights may lean on a channel that has just failed, and must then go at once.
        form.use(weights and weights.filter, fade={*bad} <= {*self._bad} and not is_new)
        self._in_use, self._bad, self._latest = key, bad, design

    def _estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        if (design := self._design(bad)) is None:
            return None
        self._latest, norm = design, np.linalg.norm(self._transform.taper)
        spectrum = (
            np.ascontiguousarray(self._transform.forward(frame[self.layout.field_index]).T) / norm
        )
        removed = design.windowed.interference(spectrum)
        if self.settings.guard:
            x, energy = design.surprise(spectrum, removed)
            if repair := design.transients.repair(x, energy):
                steady = removed[repair.bins]
                taken = design.in_tesla(x[repair.bins] - repair.cleaned, repair.bins)
                removed[repair.bins] = taken + steady * ~design.whitener.good
                size = np.linalg.norm(removed[repair.bins] - steady) / np.sqrt(removed.size)
                self._note_repair(
                    max(0, first + self.hop), first + 3 * self.hop, repair.kind, float(size)
                )
            removed = unless_worse(spectrum, removed, design.whitener)
        return self._transform.inverse(removed.T * norm) if removed.any() else None

    def _finish(self, blocks: list[Block]) -> list[Block]:
        for block in blocks:
            if isinstance(self._form, OverlapAdd):
                self._ringing.process(block)
            else:
                for sample, size in self._guard.process(block):
                    self._note_repair(sample, sample + 1, "outside", size)
            block.events += self._repairs.until(block.stop)
            if self._latest:
                self._spoilt.process(block)
        return blocks

    def _note_repair(self, first: int, stop: int, source: str, rms: float) -> None:
        self._repairs.add(first, stop, source)
        if source != "brain" and rms > MAX_BODY_T:
            self._spoilt.note_disturbance(first, stop)

    def _is_spoilt(self, loud: Array) -> bool:
        return self._latest is not None and self._latest.space.is_artifact(loud)
