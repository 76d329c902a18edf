"""FSSSC with no look-ahead: a short Wiener filter, and a guard, on few real directions."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ....core.block import Array, Block
from ....core.layout import Layout
from ...framework.causal_filter import CausalWeights
from ...numerics.convolution import Kernel
from ...numerics.wiener import correlation_of, wiener_taps
from .covariance import BrainCovariance, Protected, Whitener
from .model import Components

_PAST_S = 0.1
# Both bound the cost, which grows with taps² × directions³ for each new model.
_MAX_TAPS, _MAX_DIRECTIONS = 200, 32
# The least power for the nth direction to be filtered, over the whole array's noise in one bin.
# Each costs more than the one before. Tuned on the simulator's `card32` and `wholehead`.
_MIN_POWER = 0.25 * (1 + (np.arange(_MAX_DIRECTIONS) / 16) ** 6)
# How far a kept band's signal is taken to stand above all else, so that it passes whole.
_KEPT = 1e3

# The guard opens when the power over this span is this many times its quiet level, which is the
# median over the last 10 s, in steps of a quarter of a second. By judgement.
_SPAN_S, _OPENS_AT, _STEP_S, _STEPS = 0.02, 9.0, 0.25, 40
# Against the sensors' noise. A steady source above this is no quiet level: it is not yet learnt.
_MAX_QUIET = 30.0
# A field from outside lies mostly in the guard's subspace, and a spike's mostly outside it.
_MIN_SHARE = 0.5


def tap_count(rate: float, lookahead: int) -> int:
    return min(_MAX_TAPS, max(8, round(_PAST_S * rate))) + lookahead


@dataclass(frozen=True, eq=False)
class Subspace:
    """k real directions. `synthesis @ analysis` is the R⁻¹-orthogonal projector onto them."""

    analysis: Array
    """(k, field channels). What R describes comes out white, with unit variance."""
    synthesis: Array
    """(field channels, k)."""
    whitened: Array
    """(field channels, k): the analysis, on whitened data."""


def leading_subspace(
    patterns: Array, whitener: Whitener, brain: BrainCovariance, least: Array
) -> Subspace:
    """The strongest directions of real (field channels, n) patterns, against R = I + `brain`.

    The nth is taken if its power passes `least[n]`.
    """

    def root(columns: Array) -> Array:
        along = (1 - 1 / np.sqrt(1 + brain.gains))[:, None] * (brain.axes.T @ columns)
        return columns - brain.axes @ along

    white = root(whitener.fields(patterns))
    if white.shape[0] < white.shape[1]:
        power, vectors = np.linalg.eigh(white @ white.T)
        weights = white.T @ vectors
    else:
        power, weights = np.linalg.eigh(white.T @ white)
        weights = weights * np.sqrt(np.abs(power))
    kept = np.arange(len(power))[::-1][: len(least)]
    kept = kept[power[kept] > np.maximum(least[: len(kept)], 1e-13 * power.max(initial=0))]
    weights = weights[:, kept] / power[kept]
    whitened = root(white @ weights)
    analysis = np.ascontiguousarray(whitener.reading(whitened).T)
    return Subspace(analysis, whitener.at_input(patterns @ weights), whitened)


def design_causal(
    components: Components,
    whitener: Whitener,
    protected: Protected,
    mean_brain: BrainCovariance,
    kept: Array,
    taps: int,
    lookahead: int,
) -> CausalWeights | None:
    """The causal Wiener filter of R(f) and N(f), on the directions that `mean_brain` chooses.

    `kept` is (bins,) of bool, for the bins that must pass whole.
    """
    patterns = components.patterns.T.astype(complex)
    both = np.hstack((np.real(patterns), np.imag(patterns)))
    subspace = leading_subspace(both, whitener, mean_brain, _MIN_POWER * whitener.dimensions)
    if not (count := len(subspace.analysis)):
        return None
    seen = Components(components.bins, (subspace.analysis @ whitener.at_input(patterns)).T)
    factors = seen.stack(np.arange(len(protected.level)))
    unwanted = factors @ factors.conj().swapaxes(1, 2)
    along = [brain.factor.T @ subspace.whitened for brain in protected.brains]
    wanted = protected.level[:, None, None] * np.array([a.T @ a for a in along])[protected.band]
    wanted += subspace.whitened.T @ subspace.whitened
    wanted[kept] += _KEPT * (wanted[kept] + np.real(unwanted).mean(axis=0))
    lags = correlation_of(wanted, taps)
    target = lags[np.abs(np.arange(taps) - lookahead)]
    kernel = -wiener_taps(lags + correlation_of(unwanted, taps), target)
    kernel[lookahead] += np.eye(count)
    return CausalWeights(subspace.analysis, Kernel(kernel), subspace.synthesis)


class Guard:
    """The causal repair of bursts, by a time-varying gain on the subspace of outside fields.

    y ← y - g·Py, for its projector P, with g = max(0, 1 - 9/p). Here p is the power within it over
    the last 20 ms, against its quiet level.
    """

    def __init__(self, layout: Layout, rate: float) -> None:
        self._fields = layout.field_index
        self._span = max(4, round(_SPAN_S * rate))
        self._step = max(1, round(_STEP_S * rate))
        self._history: deque[float] = deque(maxlen=_STEPS)
        self._quiet = 0.0
        self._subspace: Subspace | None = None
        self._power = np.zeros(self._span + self._step)
        """Within the subspace: the last span of the step before, and then this step."""
        self._recent = np.zeros((len(layout.field_rows), len(self._power)))

    def reset(self) -> None:
        self._power[:], self._recent[:] = 0, 0

    def use(self, subspace: Subspace | None, scale: Array) -> None:
        """`scale` takes the good channels to units of their noise, and the others to zero."""
        self._subspace = subspace if subspace and len(subspace.analysis) else None
        if subspace and self._subspace:
            noise = np.linalg.norm(subspace.whitened)
            self._analysis, self._synthesis = subspace.analysis / noise, subspace.synthesis * noise
            self._scale = scale[:, None]

    def process(self, block: Block) -> list[tuple[int, float]]:
        """Clean the block in place. Return each sample at which it was open, with the RMS taken."""
        opened, at = [], 0
        while self._subspace and at < block.samples:
            count = min(block.samples - at, self._step - (block.first + at) % self._step)
            opened += self._guard(block, slice(at, at + count))
            at += count
        return opened

    def _guard(self, block: Block, part: slice) -> list[tuple[int, float]]:
        y = block.data[self._fields, part]
        first, count, span = block.first + part.start, y.shape[1], self._span
        place, seen, opened = span + first % self._step, self._analysis @ y, []
        self._power[place : place + count] = np.einsum("kt,kt->t", seen, seen)
        self._recent[:, place : place + count] = y
        recent = slice(place - span + 1, place + count)
        limit = _OPENS_AT * max(self._quiet, 1.5 if len(self._history) < 3 else 0.1)
        if self._power[recent].sum() > limit * span:

            def mean(values: Array) -> Array:
                return np.convolve(values, np.full(span, 1 / span), "valid")

            whole = self._recent[:, recent]
            within = self._synthesis @ (self._analysis @ whole)
            inside, rest = (
                mean(((v * self._scale) ** 2).sum(axis=0)) for v in (within, whole - within)
            )
            outside = np.clip((inside / (inside + rest + 1e-30) - _MIN_SHARE) * 5, 0, 1)
            gain = outside * (1 - limit / np.maximum(mean(self._power[recent]), limit))
            removed = gain * within[:, span - 1 :]
            block.data[self._fields, part] = y - removed
            sizes = np.sqrt(np.mean(removed**2, axis=0)).tolist()
            opened = [(first + at, size) for at, size in enumerate(sizes) if size]
        if place + count == len(self._power):
            self._history.append(float(self._power[span:].mean()))
            self._quiet = min(_MAX_QUIET, sorted(self._history)[(len(self._history) - 1) // 2])
            self._power[:span], self._recent[:, :span] = (
                self._power[-span:],
                self._recent[:, -span:],
            )
        return opened
