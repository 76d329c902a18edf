"""Running a matrix FIR filter in a subspace on a stream, with a cross-fade at each change."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array, Block
from ...core.layout import Layout
from ..numerics.convolution import LONGEST_STEP, Convolution, Kernel, Plans, Recent
from ..numerics.prediction import extrapolate
from .mask_buffer import MaskBuffer

_FADE_S = 0.2


@dataclass(frozen=True, eq=False)
class CausalWeights:
    """A matrix FIR filter in a subspace.

    The interference is `synthesis @ (kernel ∗ (analysis @ x))`.
    """

    analysis: Array
    """(directions, channels)."""
    kernel: Kernel
    synthesis: Array
    """(channels, directions)."""

    def removed(self, cycles: float, lookahead: int, patterns: Array) -> Array:
        """What is taken from (channels, k) patterns of a tone of `cycles` a sample."""
        gain = self.kernel.response(cycles) * np.exp(2j * np.pi * cycles * lookahead)
        return self.synthesis @ (gain @ (self.analysis @ patterns))


class _Running:
    """One set of causal weights, with the state of its convolution."""

    def __init__(self, weights: CausalWeights, plans: Plans, past: Array) -> None:
        self._analysis, self._synthesis = weights.analysis.T, weights.synthesis
        self._convolution = Convolution(weights.kernel, plans, past @ self._analysis)

    def interference(self, x: Array) -> Array:
        return self._synthesis @ self._convolution.process(x.T @ self._analysis).T


class CausalFilter:
    """The subtraction from a stream of what `CausalWeights` of `taps` taps find in it."""

    def __init__(self, layout: Layout, rate: float, taps: int, lookahead: int) -> None:
        self._layout = layout
        self.lookahead = lookahead
        self.taps = taps
        self._fade = np.sin(np.linspace(0, np.pi / 2, round(_FADE_S * rate) + 2)[1:-1]) ** 2
        self._weights: CausalWeights | None = None
        self._plans: dict[int, Plans] = {}
        self.reset()

    def reset(self) -> None:
        self._past = Recent(self.taps, len(self._layout.field_rows))
        self._masks = MaskBuffer()
        self._held: Block | None = None
        self._started = False
        self._current: _Running | None = None
        self._faded = len(self._fade)
        self.use(self._weights, fade=False)

    def use(self, weights: CausalWeights | None, fade: bool) -> None:
        self._weights, self._outgoing = weights, self._current
        self._faded = 0 if fade and self._started else len(self._fade)
        self._current = None
        if weights:
            if (width := weights.kernel.width) not in self._plans:
                self._plans[width] = Plans(self.taps, width)
            self._current = _Running(weights, self._plans[width], self._past.last(self.taps))

    def process(self, block: Block) -> list[Block]:
        fields = self._layout.field_index
        removed = self._interference(block.data[fields])
        if not self.lookahead:
            block.data[fields] -= removed
            return [block]
        self._masks.append(block)
        return self._release(block, removed)

    def flush(self) -> list[Block]:
        """The last samples have no future to look at. They get a predicted one."""
        if (held := self._held) is None:
            return []
        rows = self._layout.field_rows
        future = np.zeros((len(self._layout), self.lookahead))
        good = np.flatnonzero(~np.isin(rows, self._masks.bad_anywhere(held.first, held.stop)))
        future[rows] = extrapolate(self._past.last(self.taps).T, self.lookahead, good)
        return self._release(Block(future, held.stop), self._interference(future[rows]))

    def _release(self, block: Block, removed: Array) -> list[Block]:
        held = self._held or Block(block.data[:, :0], block.first)
        data = np.hstack((held.data, block.data))
        done = max(0, data.shape[1] - self.lookahead)
        self._held = Block(data[:, done:], held.first + done)
        output = data[:, :done]
        output[self._layout.field_index] -= removed[:, block.samples - done :]
        return self._masks.release(output, held.first)

    def _interference(self, x: Array) -> Array:
        samples = x.shape[1]
        if samples > LONGEST_STEP:
            steps = range(0, samples, LONGEST_STEP)
            return np.hstack([self._interference(x[:, at : at + LONGEST_STEP]) for at in steps])
        self._started = True
        self._past.extend(samples)[:] = x.T
        removed = self._current.interference(x) if self._current else np.zeros_like(x)
        if self._faded < len(self._fade):
            share = self._fade[self._faded : self._faded + samples]
            old = self._outgoing.interference(x) if self._outgoing else np.zeros_like(x)
            removed[:, : len(share)] += (1 - share) * (old - removed)[:, : len(share)]
            self._faded += samples
        return removed
