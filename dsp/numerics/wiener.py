"""The causal Wiener filter of several channels, from their spectra."""

import numpy as np

from ...core.block import Array


def correlation_of(spectrum: Array, taps: int) -> Array:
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
