"""The `fsssc` stage: one model, applied in windows on `clean` and causally on `fast`."""

from typing import Any

from ....core.block import Array, Bad, Block
from ....core.changes import Arrays, Model
from ....core.errors import listing
from ...framework.overlap_add import OverlapAdd
from ...framework.protocols import EmptyRoom, Learner, StageCalibration
from ...framework.stage import Stage, StageContext, StageStatus
from ...numerics.stft import WindowedFft
from .causal import CausalWeights
from .causal_filter import CausalFilter
from .design import Design, Designer
from .guard import Fallback, Guard
from .learner import FssscLearner
from .restart import Restart
from .room import learn_room
from .settings import FssscSettings
from .windowed import BinWeights


class _Current:
    """A design, and the mask and upstream matrices for which it holds."""

    def __init__(
        self, designer: Designer, live: Arrays | None, bad: Bad, ready: Any = None
    ) -> None:
        self.bad = bad
        self.design = designer.design(live, bad, ready)
        self._upstream = designer.upstream
        self._revision = self._upstream.revision

    def holds(self, bad: Bad) -> bool:
        return bad == self.bad and self._upstream.revision == self._revision


class Fsssc(Stage[FssscSettings]):
    """Frequency-specific signal space classification (FSSSC): a Wiener filter at each frequency.

    y(f) = R(R + N(f))⁻¹x(f), with R = I + γG in units of the sensors' noise. x and y are the
    spectra of the field channels before and after, G is the brain's covariance from the lead
    field, γ the protection, and N(f) the cross-spectrum of the interference.

    References
    ----------
    Xiang et al. (2022). Spatial and frequency specific artifact reduction in optically pumped
    magnetometer recordings. J. Integr. Neurosci. 21, 145. doi:10.31083/j.jin2105145
    """

    name = "fsssc"
    settings_type = FssscSettings

    def __init__(self, settings: FssscSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        layout, rate = context.layout, context.rate
        self._designer = designer = Designer(settings, context)
        self._bursts = Guard(layout, rate)
        self._fallback = Fallback(layout, rate)
        if context.stream == "fast":
            self.delay = designer.lookahead
            self._form = CausalFilter(layout, rate, self.delay)
        else:
            self.delay = designer.size
            self._transform = WindowedFft(len(layout.field_rows), designer.size)
            self._form = OverlapAdd(layout, designer.size, self._estimate)
            self.hop = self._form.hop
        # Known from the start, since a calibration can arrive while samples are in the window.
        self._may_fall_back = len(layout.rows("reference")) > 0
        self._restart = Restart(context)
        self._bad: Bad = ()
        self._take(None)

    @classmethod
    def fit(cls, settings: FssscSettings, empty_room: EmptyRoom) -> Arrays:
        return learn_room(empty_room, settings.window_s)

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        self.revision += 1
        self._designer.set_calibration(calibration)
        self._take(None)

    def absorbs_previous(self) -> bool:
        return self._designer.gradiometer is not None

    def learner(self) -> Learner | None:
        return FssscLearner(self._designer) if self._learns() else None

    def set_model(self, model: Model) -> None:
        self._take(model.arrays, model.prepared)

    def _take(self, live: Arrays | None, prepared: Any = None) -> None:
        self._live, self._prepared = live, prepared
        self._in_use: _Current | None = None
        self._asked: _Current | None = None
        self._summary: list[dict[str, Any]] | None = None

    def _learns(self) -> bool:
        wanted = self._designer.classifies or bool(self.settings.remove_hz)
        return wanted and len(self.layout.field_rows) >= 3

    def status(self) -> StageStatus:
        if not (self._designer.room or self._learns()):
            return StageStatus(
                "It needs a calibration (`opmd calibrate`, then --calibration), or the sensors' "
                "positions (--layout) to learn while it runs."
            )
        notes, layout = [], self.layout
        if self._designer.geometry is None:
            notes.append(
                "Without the sensors' geometry nothing is protected or classified: only the "
                "calibration and the named bands apply."
            )
        elif self._designer.room is None:
            notes.append("It has no empty room, and learns from the first seconds of data.")
        if unknown := [layout.names[row] for row in layout.field_rows[~self._designer.good(())]]:
            notes.append(
                f"These channels were bad in the empty room, and are not cleaned: "
                f"{listing(unknown)}. Calibrate again once they work."
            )
        return StageStatus(notes=notes)

    def components(self) -> list[dict[str, Any]]:
        designer, layout = self._designer, self.layout
        if self._summary is None and (levels := designer.levels(self._live)) is not None:
            names = [layout.names[row] for row in layout.field_rows]
            self._summary = [
                {"stage": self.name, "origin": origin, **entry}
                for origin, components in designer.components(self._live).items()
                for entry in components.summary(levels, names, self.context.rate / designer.size)
            ]
        return self._summary or []

    def process(self, block: Block) -> list[Block]:
        if self._may_fall_back:
            self._fallback.remember(block)
        if isinstance(self._form, CausalFilter):
            self._design_for(block.bad)
            return self._guarded(self._form.process(block))
        # A hop at a time, so that the guards follow each frame's design whatever the blocks are.
        done, hop = [], self._form.hop
        while block.samples:
            part, block = block.split(min(block.stop, (block.first // hop + 1) * hop))
            done += self._guarded(self._form.process(part))
        return done

    def flush(self) -> list[Block]:
        if blocks := self._guarded(self._form.flush()):
            blocks[-1].events += self._bursts.close() + self._fallback.close()
        return blocks

    def reset(self) -> None:
        for part in (self._form, self._restart, self._bursts, self._fallback):
            part.reset()

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """With the guards shut."""
        if not (self._asked and self._asked.holds(bad)):
            self._asked = _Current(self._designer, self._live, bad)
        result, fields = patterns.astype(complex), self.layout.field_index
        weights = self._asked.design and self._asked.design.weights
        cycles = frequency_hz / self.context.rate
        if isinstance(weights, CausalWeights):
            result[fields] -= weights.removed(cycles, self.delay, result[fields])
        elif weights:
            result[fields] -= weights.removed(cycles * self._designer.size, result[fields])
        return result

    def _estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        design = self._design_for(bad)
        if not (design and isinstance(design.weights, BinWeights) and design.weights):
            return None
        spectrum = self._transform.forward(frame[self.layout.field_index])
        return self._transform.inverse(design.weights.interference(spectrum))

    def _guarded(self, blocks: list[Block]) -> list[Block]:
        for block in blocks:
            if isinstance(self._form, OverlapAdd):
                self._restart.process(block)
            self._bursts.process(block)
            if self._may_fall_back:
                self._fallback.process(block)
        return blocks

    def _design_for(self, bad: Bad) -> Design | None:
        current = self._in_use
        if current is None or not current.holds(bad):
            current = self._use(_Current(self._designer, self._live, bad, self._prepared))
        return current.design

    def _use(self, current: _Current) -> _Current:
        # The outgoing design may lean on a channel that has just failed. Then it must go at once.
        fade = {*current.bad} <= {*self._bad}
        self._in_use, self._bad, design = current, current.bad, current.design
        if isinstance(self._form, CausalFilter):
            weights = design and design.weights
            self._form.use(weights if isinstance(weights, CausalWeights) else None, fade)
        self._bursts.use(design and design.outside)
        self._fallback.use(design and design.references)
        return current
