"""The noise on a tone's amplitudes: each channel's own, and patterns that the channels share.

A room's interference at a coil's frequency can be far stronger than the coil's field at a distant
sensor. It has few patterns, though, and these show at the frequencies beside the tone.
"""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array

_MAX_PATTERNS, _MAX_WINDOWS = 24, 160
# Of the median singular value. White noise reaches 2.5 in a square matrix, and less in others.
_SHARED = 3.0
# A pattern on one channel alone would leave that channel no noise of its own.
_LEAST_OWN = 0.25
# At first only this share of the windows is trusted: others may hold a coil's switching.
_QUIET_SHARE, _MAX_EXCESS = 0.6, 3.0


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance diag(own) + shared·sharedᵀ, of (channels,) real amplitudes."""

    own: Array
    """(channels,) variances. Infinite for a channel with nothing valid."""
    shared: Array
    """(channels, patterns), each as large as its standard deviation."""

    def __getitem__(self, rows: Array | slice) -> "Noise":
        return Noise(self.own[rows], self.shared[rows])

    @property
    def total(self) -> Array:
        """(channels,) variances."""
        return self.own + (self.shared**2).sum(axis=1)

    def plus(self, variances: Array) -> "Noise":
        return Noise(self.own + variances, self.shared)

    def whitener(self) -> Array:
        """(channels, channels): it makes the noise white, and mixes the channels least."""
        scale = 1 / np.sqrt(self.own)
        basis, sizes, _ = np.linalg.svd(self.shared * scale[:, None], full_matrices=False)
        return np.diag(scale) - (basis * (1 - 1 / np.hypot(1, sizes))) @ (basis.T * scale)

    def shared_part(self, values: Array) -> Array:
        """The likeliest share of the patterns in (channels,) values that are all noise."""
        weighted = self.shared.T / self.own
        gram = weighted @ self.shared + np.eye(len(weighted))
        return self.shared @ np.linalg.solve(gram, weighted @ values)


def steady_channels(valid: Array) -> tuple[Array, Array]:
    """Of (windows, channels) flags: the usable windows, and the channels valid in all of those."""
    counts = valid.sum(axis=1)
    windows = counts >= 0.75 * counts.max()
    return windows, np.asarray(valid[windows].all(axis=0))


def estimate_noise(samples: Array, valid: Array, floor: float) -> tuple[Noise, Array]:
    """The noise in a usual window, and each window's power over that: at least 1, or infinite.

    `samples` are (windows, samples, channels), and `valid` is (windows, channels).
    """
    usable, steady = steady_channels(valid)
    if not steady.any():
        channels = valid.shape[1]
        return Noise(np.full(channels, np.inf), np.zeros((channels, 0))), np.ones(len(valid))
    power = (samples[:, :, steady] ** 2).mean(axis=1) + floor
    excess = (power / np.median(power[usable], axis=0)).mean(axis=1)
    kept = usable & (excess <= np.quantile(excess[usable], _QUIET_SHARE, method="higher"))
    noise = _factors(samples[kept], valid[kept], steady, floor)
    for _ in range(2):
        power = ((samples[:, :, steady] @ noise[steady].whitener().T) ** 2).mean(axis=(1, 2))
        excess = np.where(usable, power / (np.median(power[usable]) or 1), np.inf)
        kept = excess <= _MAX_EXCESS
        noise = _factors(samples[kept], valid[kept], steady, floor)
    return noise, excess.clip(1)


def _factors(samples: Array, valid: Array, steady: Array, floor: float) -> Noise:
    """Factor analysis of the steady channels. The others are regressed on their factors."""
    step = -(-len(samples) // _MAX_WINDOWS)
    x = samples[::step].reshape(-1, samples.shape[2])
    valid = np.repeat(valid[::step], samples.shape[1], axis=0)
    core, own = x[:, steady], np.ones(steady.sum())
    scores = np.empty((len(x), 0))
    for _ in range(2):
        scores, sizes, _ = np.linalg.svd(core / np.sqrt(own), full_matrices=False)
        count = min(np.sum(sizes > _SHARED * np.median(sizes)), _MAX_PATTERNS, len(sizes) // 3)
        scores = scores[:, :count]
        own = ((core - scores @ (scores.T @ core)) ** 2).mean(axis=0)
        own /= (1 - count / core.shape[0]) * (1 - count / core.shape[1])
        own = own.clip(_LEAST_OWN * np.median(own)) + floor
    variances, loadings = np.full(len(steady), np.inf), np.zeros((len(steady), scores.shape[1]))
    variances[steady], loadings[steady] = own, core.T @ scores
    for row in np.flatnonzero(~steady):
        known, values = scores[valid[:, row]], x[valid[:, row], row]
        if (freedom := len(values) - scores.shape[1]) > scores.shape[1]:
            loadings[row] = np.linalg.lstsq(known, values)[0]
            rest = np.sum((values - known @ loadings[row]) ** 2) / freedom
            variances[row] = max(rest, own.min())
    return Noise(variances, loadings / np.sqrt(len(x)))
