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
    """Where the shifts would reach past an end or a change of mask, the plain fit stands in."""

    invalidates_references = True

    def __init__(self, settings: GradiometerSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._before = settings.shifts
        self.delay = settings.shifts if context.stream == "clean" else 0
        self._filters = PerMask(self, lambda bad: self._solve(bad, self._before, self.delay))
        self.reset()

    def reset(self) -> None:
        self._held: Block | None = None
        self._sent = 0  # How many of the held samples are history, and have been returned.
        self._events: tuple[Event, ...] = ()

    def process(self, block: Block) -> list[Block]:
        held = self._held
        output = (
            self.flush() if held and (held.bad, held.invalid) != (block.bad, block.invalid) else []
        )
        self._events += block.events
        if held := self._held:
            block = Block(np.hstack((held.data, block.data)), held.first, block.bad, block.invalid)
        ready = max(self._sent, block.samples - self.delay)
        output += self._clean(block, ready)
        dropped = max(0, ready - self._before)
        self._held, self._sent = block.split(block.first + dropped)[1], ready - dropped
        return output

    def flush(self) -> list[Block]:
        output = self._clean(self._held, self._held.samples) if self._held else []
        self.reset()
        return output

    def _clean(self, held: Block, stop: int) -> list[Block]:
        start, data = self._sent, held.data[:, self._sent : stop].copy()
        if stop <= start:
            return []
        output = Block(data, held.first + start, held.bad, held.invalid, self._events)
        self._events = ()
        super().process(output)
        low, high = max(start, self._before), min(stop, held.samples - self.delay)
        if low < high and not self._requirement:
            fit, fields = self._filters(held.bad), self.layout.field_index
            rows = self.layout.field_rows[fit.references]
            references = held.data[rows, low - self._before : high + self.delay]
            predicted = fit.weights @ shifted(references, self._before + self.delay + 1)
            cleaned = held.data[fields, low:high] - predicted - fit.intercept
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
