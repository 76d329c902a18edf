"""Time-shift regression: a short filter from each reference to each primary."""

import numpy as np

from ....core.block import Array, Bad, Block
from ....core.events import Event
from ...framework.per_mask import PerMask
from ...framework.stage import StageContext
from ...numerics.regression import shifted, shifted_patterns
from .fixed import FixedGradiometer
from .settings import GradiometerSettings


class ShiftedGradiometer(FixedGradiometer):
    """The gradiometer with time shifts: B(t) = Bp(t) - α - Σₛ Kₛ·Re(t + s).

    The shift s runs from -`shifts` samples to +`shifts` on `clean`, and to 0 on `fast`. Where it
    would reach past an end or a change of mask, the fit without shifts is used.

    References
    ----------
    de Cheveigné and Simon (2007). Denoising based on time-shift PCA. J. Neurosci. Methods 165,
    297-305. doi:10.1016/j.jneumeth.2007.06.003
    """

    invalidates_references = True

    def __init__(self, settings: GradiometerSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._before = settings.shifts
        self.delay = settings.shifts if context.stream == "clean" else 0
        self._filters = PerMask(self, lambda bad: self._solve(bad, self._before, self.delay))
        self.reset()

    def reset(self) -> None:
        self._buffered: Block | None = None
        self._returned = 0  # So many of the buffered samples are history.
        self._events: tuple[Event, ...] = ()

    def process(self, block: Block) -> list[Block]:
        output: list[Block] = []
        if (last := self._buffered) and (last.bad, last.invalid) != (block.bad, block.invalid):
            output = self.flush()
        self._events += block.events
        if last := self._buffered:
            block = Block(np.hstack((last.data, block.data)), last.first, block.bad, block.invalid)
        ready = max(self._returned, block.samples - self.delay)
        output += self._clean(block, ready)
        dropped = max(0, ready - self._before)
        self._buffered, self._returned = block.split(block.first + dropped)[1], ready - dropped
        return output

    def flush(self) -> list[Block]:
        output = self._clean(self._buffered, self._buffered.samples) if self._buffered else []
        self.reset()
        return output

    def _clean(self, buffered: Block, stop: int) -> list[Block]:
        start, data = self._returned, buffered.data[:, self._returned : stop].copy()
        if stop <= start:
            return []
        output = Block(data, buffered.first + start, buffered.bad, buffered.invalid, self._events)
        self._events = ()
        super().process(output)
        low, high = max(start, self._before), min(stop, buffered.samples - self.delay)
        if low < high and not self._requirement:
            fit, fields = self._filters(buffered.bad), self.layout.field_index
            rows = self.layout.field_rows[fit.references]
            references = buffered.data[rows, low - self._before : high + self.delay]
            predicted = fit.weights @ shifted(references, self._before + self.delay + 1)
            cleaned = buffered.data[fields, low:high] - predicted - fit.intercept
            data[fields, low - start : high - start] = cleaned
        return [output]

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        result = patterns.astype(complex)
        if not self._requirement:
            fit, shifts = self._filters(bad), np.arange(-self._before, self.delay + 1)
            references = patterns[self.layout.field_rows[fit.references]]
            design = shifted_patterns(references, frequency_hz * shifts / self.context.rate)
            result[self.layout.field_index] -= fit.weights @ design
        return result

    def projection(self, bad: Bad = ()) -> None:
        return None
