"""FSSSC with no look-ahead: a short Wiener filter on the few directions that interference spans."""

from dataclasses import dataclass

import numpy as np

from ....core.block import Array
from .components import Components
from .convolution import Kernel
from .prior import Space, real_times

_PAST_S = 0.1
# Both bound the cost, which grows with taps² × directions³ for each new model.
_MOST_TAPS = 200
_MOST_DIRECTIONS = 32
# The nth direction is filtered if it holds this much, over the whole array's noise in one bin.
# Each costs more than the one before, so it must bring more.
_WORTH_FILTERING = 0.25 * (1 + (np.arange(_MOST_DIRECTIONS) / 16) ** 6)


def tap_count(rate: float, lookahead: int) -> int:
    return min(_MOST_TAPS, max(8, round(_PAST_S * rate))) + lookahead


@dataclass(frozen=True, eq=False)
class CausalWeights:
    """The weights of the causal form: a matrix FIR filter in a subspace.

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


def design_causal(
    components: Components, space: Space, gamma: float, by_bin: Array, taps: int, lookahead: int
) -> CausalWeights | None:
    """`gamma` chooses the directions, and `by_bin` is γ at each frequency within them."""
    patterns = components.patterns.T
    both = np.hstack((np.real(patterns), np.imag(patterns)))
    subspace = space.leading(both, gamma, _WORTH_FILTERING * len(space.brain))
    count = len(subspace.analysis)
    if not count:
        return None
    seen = real_times(subspace.analysis, space.at_input(patterns))
    spectrum = np.zeros((len(by_bin), count, count), complex)
    for at, rows in components.groups():
        spectrum[at] = seen[:, rows] @ seen[:, rows].conj().T
    wanted = _correlation(by_bin - gamma, taps)[:, None, None] * np.atleast_2d(subspace.brain)
    wanted[0] += np.eye(count)
    target = wanted[np.abs(np.arange(taps) - lookahead)]
    kernel = -wiener_taps(wanted + _correlation(spectrum, taps), target)
    kernel[lookahead] += np.eye(count)
    return CausalWeights(subspace.analysis, Kernel(kernel), subspace.synthesis)


def _correlation(spectrum: Array, taps: int) -> Array:
    """The first lags of the inverse FFT. The bins of a short window are spread to reach them."""
    fine = -(-taps // (len(spectrum) - 1))
    nearest = (np.arange(fine * (len(spectrum) - 1) + 1) + fine // 2) // fine
    return np.fft.irfft(spectrum[nearest], axis=0)[:taps]


def wiener_taps(correlation: Array, target: Array) -> Array:
    """The FIR that best estimates s from the present and past of z.

    `correlation[k]` is E[z(t) z(t - k)ᵀ], and `target[k]` is E[s(t) z(t - k)ᵀ]. The block-Toeplitz
    system is solved by Whittle's form of Levinson's recursion, which SciPy has only for scalars.
    """
    taps, count, _ = correlation.shape
    lags = correlation[::-1].reshape(-1, count)
    forward, backward, result = np.zeros((3, count, taps * count))
    forward[:, :count] = backward[:, -count:] = np.eye(count)
    result[:, :count] = np.linalg.solve(correlation[0], target[0].T).T
    forward_error, backward_error = correlation[0], correlation[0]
    for order in range(1, taps):
        known, column = order * count, lags[-(order + 1) * count : -count]
        miss = forward[:, :known] @ column
        to_forward = np.linalg.solve(backward_error, miss.T).T
        to_backward = np.linalg.solve(forward_error, miss).T
        ahead, behind = forward[:, : known + count], backward[:, -known - count :]
        ahead[:], behind[:] = ahead - to_forward @ behind, behind - to_backward @ ahead
        forward_error = forward_error - to_forward @ miss.T
        backward_error = backward_error - to_backward @ miss
        wanted = target[order] - result[:, :known] @ column
        result[:, : known + count] += np.linalg.solve(backward_error, wanted.T).T @ behind
    return result.reshape(count, taps, count).transpose(1, 0, 2)
