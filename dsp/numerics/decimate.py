"""The front end of a multiplexed converter: low-pass, correct the skew, and decimate.

Every channel is convolved with the same continuous kernel, sampled at that channel's own
conversion times. So all have one response, and output n is the same instant in each of them.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ...core.block import Array

_ATTENUATION_DB = 88.0
# A Kaiser low-pass is within 0.1 dB up to 0.38 of its transition's width below the cutoff.
_FLAT_BELOW_CUTOFF = 0.38


class Decimator:
    """A streaming Kaiser-window FIR decimator of (channels, samples) at `adc_rate`, by `factor`.

    Output n stands for the instant `n * factor + lead` of the input's sample clock: the first
    output waits for a full window, so there is no start-up transient.
    """

    def __init__(
        self,
        adc_rate: float,
        factor: int,
        pass_hz: float,
        stop_hz: float,
        skew_s: Array,
        sharp: Array,
    ) -> None:
        """`skew_s` is how long after the sample clock each channel is converted, under one period.

        The rows in `sharp` carry pulses, and are not filtered.
        """
        width_hz = (stop_hz - pass_hz) / (0.5 + _FLAT_BELOW_CUTOFF)
        length, beta = scipy.signal.kaiserord(_ATTENUATION_DB, width_hz / (adc_rate / 2))
        self.lead = max(length // 2, factor + 1)
        self.factor = factor
        self.delay_s = (self.lead + 1) / adc_rate
        """From an output's instant to the end of the last scan that it needs."""
        times = np.arange(-self.lead, self.lead + 1) / adc_rate + skew_s[:, None]
        self._taps = _kaiser_lowpass(times, stop_hz - width_hz / 2, self.lead / adc_rate, beta)
        self._sharp = sharp
        # Of a pulse line, the conversion nearest to the output's instant.
        self._nearest = self.lead - np.rint(skew_s[sharp] * adc_rate).astype(int)
        self._buffered = np.empty((len(skew_s), 0))

    def process(self, data: Array) -> Array:
        data = np.concatenate((self._buffered, data), axis=1)
        length = self._taps.shape[1]
        if data.shape[1] < length:
            self._buffered = data
            return data[:, :0].copy()
        windows = sliding_window_view(data, length, axis=1)[:, :: self.factor]
        result = np.einsum("cnk,ck->cn", windows, self._taps)
        for row, nearest in zip(self._sharp, self._nearest, strict=True):
            result[row] = _largest_step(windows[row, :, nearest - self.factor : nearest + 1])
        self._buffered = data[:, result.shape[1] * self.factor :]
        return result


def _kaiser_lowpass(times: Array, cutoff_hz: float, half_s: float, beta: float) -> Array:
    """The kernel at `times` (channels, taps), each row with unit gain at 0 Hz."""
    inside = np.clip(1 - (times / half_s) ** 2, 0, None)
    # Taking the window down to zero at its ends keeps the rows alike however they are shifted.
    taps = np.sinc(2 * cutoff_hz * times) * (np.i0(beta * np.sqrt(inside)) - 1)
    return taps / taps.sum(axis=1, keepdims=True)


def _largest_step(spans: Array) -> Array:
    """From each row, the value farthest from its first, which is the instant before.

    An edge lands where plain sampling would put it, and a pulse shorter than a row survives.
    """
    farthest = np.abs(spans[:, 1:] - spans[:, :1]).argmax(axis=1)
    return spans[np.arange(len(spans)), farthest + 1]
