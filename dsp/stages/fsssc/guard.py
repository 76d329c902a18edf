"""Guards against what the model does not know. They are shut in a quiet room."""

from collections import deque

import numpy as np

from ....core.block import Array, Block
from ....core.events import Event
from ....core.layout import Layout
from .prior import Subspace

_SPAN_S = 0.02
_OPENS_AT = 9.0
# The quiet level is the median over the last 10 s, in steps of a quarter of a second.
_STEP_S = 0.25
_STEPS = 40
_FIRST_GUESS = 1.5
_CLOSED_AFTER_S = 0.1
# The start of the chain's high-pass opens the guard, which is no news.
_SETTLING_S = 1.5


class Guard:
    """Suppression of transient interference, by a time-varying gain on the outside subspace.

    y ← y - g·RVVᵀy, with g = max(0, 1 - 9/p), for the power p of Vᵀy over its quiet level.
    """

    def __init__(self, layout: Layout, rate: float) -> None:
        self._fields = layout.field_index
        self._rate = rate
        self._span = max(4, round(_SPAN_S * rate))
        self._step = max(1, round(_STEP_S * rate))
        self._history: deque[float] = deque([_FIRST_GUESS], maxlen=_STEPS)
        self._quiet = _FIRST_GUESS
        """Relative to the sensors' noise."""
        self._active = False
        self._seen = np.zeros((self._span + self._step, 0))
        """Vᵀy, a row a sample: the last span of the step before, and then this step."""
        self.reset()

    def reset(self) -> None:
        self._seen[:] = 0
        self._settled: int | None = None
        self._opening: tuple[int, int, float] | None = None

    def use(self, subspace: Subspace | None) -> None:
        self._active = bool(subspace and len(subspace.noise))
        if subspace and self._active:
            self._analysis = subspace.analysis / np.sqrt(subspace.noise.sum())
            self._synthesis = subspace.synthesis * np.sqrt(subspace.noise.sum())
            # Of the past only the power counts, whichever directions it was seen in.
            size = np.linalg.norm(self._seen, axis=1)
            self._seen = np.zeros((len(size), len(self._analysis)))
            self._seen[:, 0] = size

    def process(self, block: Block) -> None:
        """Clean the block in place, and give it an event for each opening that has ended."""
        if self._settled is None:
            self._settled = block.first + round(_SETTLING_S * self._rate)
        at, samples = 0, block.samples if self._active else 0
        while at < samples:
            count = min(samples - at, self._step - (block.first + at) % self._step)
            self._guard(block, slice(at, at + count))
            at += count

    def _guard(self, block: Block, part: slice) -> None:
        y = block.data[self._fields, part]
        first, count, span = block.first + part.start, y.shape[1], self._span
        place = span + first % self._step
        recent = self._seen[place - span + 1 : place + count]
        seen = np.dot(y.T, self._analysis.T, out=recent[span - 1 :]).T
        limit = _OPENS_AT * self._quiet
        if np.vdot(recent, recent) > limit * span:
            mean = np.convolve((recent**2).sum(axis=1), np.full(span, 1 / span), "valid")
            if len(loud := np.flatnonzero(mean > limit)):
                gain = 1 - limit / np.maximum(mean, limit)
                block.data[self._fields, part] = y - gain * self._removed(y, seen, first, gain > 0)
                self._note(block, first + loud, mean[loud] / self._quiet)
        if self._opening and first + count - self._opening[1] > _CLOSED_AFTER_S * self._rate:
            block.events += self.close()
        if place + count == len(self._seen):
            self._follow(self._seen[span:], first + count)
            self._seen[:span] = self._seen[-span:]

    def _removed(self, y: Array, seen: Array, first: int, is_open: Array) -> Array:
        """What goes when the guard is wide open."""
        return self._synthesis @ seen

    def _follow(self, seen: Array, sample: int) -> None:
        if sample >= (self._settled or 0) - 2 * self._step:
            self._history.append(float(np.vdot(seen, seen)) / len(seen))
            self._quiet = max(0.1, sorted(self._history)[(len(self._history) - 1) // 2])

    def _note(self, block: Block, samples: Array, strength: Array) -> None:
        breaks = np.flatnonzero(np.diff(samples) > _CLOSED_AFTER_S * self._rate) + 1
        for run, power in zip(np.split(samples, breaks), np.split(strength, breaks), strict=True):
            if self._opening and run[0] - self._opening[1] > _CLOSED_AFTER_S * self._rate:
                block.events += self.close()
            start, _, peak = self._opening or (int(run[0]), 0, 0.0)
            self._opening = (start, int(run[-1]), max(peak, float(power.max())))

    def close(self) -> tuple[Event, ...]:
        """The event for the present opening, if there is one."""
        opening, self._opening = self._opening, None
        if opening is None or opening[1] < (self._settled or 0):
            return ()
        start, last, peak = opening
        strength = round(float(10 * np.log10(peak)), 1)
        return (Event(start, "burst", {"samples": last + 1 - start, "strength": strength}),)


class Fallback(Guard):
    """The gradiometer S, which steps in for as long as the references are not quiet.

    Its output is the mix of S·y and S·x with the least power, for the stage's input x and output
    y. So FSSSC never leaves more than the gradiometer would alone.
    """

    def reset(self) -> None:
        super().reset()
        self._inputs: deque[tuple[int, Array]] = deque()
        self._recent = (0, np.zeros((2, 0)))

    def remember(self, block: Block) -> None:
        """Take the stage's input, before the stage changes it."""
        self._inputs.append((block.first, block.data[self._fields].copy()))

    def process(self, block: Block) -> None:
        super().process(block)
        inputs, stop = self._inputs, block.stop
        while inputs and inputs[0][0] + inputs[0][1].shape[1] <= stop:
            inputs.popleft()

    def _removed(self, y: Array, seen: Array, first: int, is_open: Array) -> Array:
        stop, span = first + y.shape[1], self._span
        x = np.hstack([x[:, max(0, first - at) : stop - at] for at, x in self._inputs if at < stop])
        removed = self._synthesis @ seen
        towards = x - self._synthesis @ (self._analysis @ x) - (y - removed)
        towards *= self._synthesis.any(axis=1)[:, None]
        terms = np.array([((removed - y) * towards).sum(axis=0), (towards**2).sum(axis=0)])
        ended, earlier = self._recent
        padded = np.hstack((np.zeros((2, span)), earlier, np.zeros((2, min(span, first - ended)))))
        terms = np.hstack((padded[:, 1 - span :], terms * is_open))
        self._recent = (stop, terms[:, -span:])
        gained, spread = (np.convolve(term, np.ones(span), "valid") for term in terms)
        return removed - np.clip(gained / np.where(spread > 0, spread, 1), 0, 1) * towards

    def _follow(self, seen: Array, sample: int) -> None:
        """Its quiet level stays that of the sensors' noise, however long the room is loud."""
