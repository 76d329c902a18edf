"""A matrix FIR filter with no delay: its newest taps run directly, and the rest by FFT."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...core.block import Array

LONGEST_STEP = 120
# The older taps need no sample this recent, so one FFT serves for this many outputs to come.
_NEWEST = 30


class Recent:
    """The last `length` rows of a signal, with room to append without moving them each time."""

    def __init__(self, length: int, width: int) -> None:
        self.length = length
        self.rows = np.zeros((4 * (length + LONGEST_STEP), width))
        self.stop = length

    def extend(self, count: int) -> Array:
        """The next `count` rows, to be filled."""
        if self.stop + count > len(self.rows):
            self.rows[: self.length] = self.last(self.length)
            self.stop = self.length
        self.stop += count
        return self.last(count)

    def last(self, count: int) -> Array:
        return self.rows[self.stop - count : self.stop]


class Kernel:
    """The taps of a matrix FIR filter.

    `taps[k]` is the (outputs, inputs) matrix for the input k samples ago.
    """

    def __init__(self, taps: Array) -> None:
        self.length, self.width, _ = taps.shape
        self.newest = min(_NEWEST, self.length)
        oldest_first = taps[: self.newest][::-1].transpose(0, 2, 1)
        self.direct = np.ascontiguousarray(oldest_first).reshape(-1, self.width)
        older = np.concatenate((np.zeros_like(taps[: self.newest]), taps[self.newest :]))
        self.spectrum = np.fft.rfft(older, axis=0) / self.length

    def response(self, cycles: float) -> Array:
        """(outputs, inputs), for a tone of `cycles` a sample."""
        taps = np.fft.irfft(self.spectrum, self.length, axis=0) * self.length
        taps[: self.newest] = self.direct.reshape(-1, self.width, self.width)[::-1].swapaxes(1, 2)
        return np.tensordot(np.exp(-2j * np.pi * cycles * np.arange(self.length)), taps, 1)


class Plans:
    """The pair of FFTs for kernels of one shape."""

    def __init__(self, length: int, width: int) -> None:
        import pyfftw

        self.signal = pyfftw.empty_aligned((length, width), dtype="float64")
        self.input, self.output = (
            pyfftw.empty_aligned((length // 2 + 1, width), dtype="complex128") for _ in range(2)
        )
        options = {"axes": (0,), "flags": ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")}
        self.forward = pyfftw.FFTW(self.signal, self.input, **options)
        self.inverse = pyfftw.FFTW(self.output, self.signal, direction="FFTW_BACKWARD", **options)


class Convolution:
    """A streaming convolution with a `Kernel`, with no delay."""

    def __init__(self, kernel: Kernel, plans: Plans, past: Array) -> None:
        """`past` is the input so far, as (kernel.length, inputs)."""
        self._kernel, self._plans = kernel, plans
        self._recent = Recent(kernel.length, kernel.width)
        self._recent.last(kernel.length)[:] = past
        rows = self._recent.rows
        # Row t of this view is all that the direct taps see, starting at sample t.
        shape = (len(rows) - kernel.newest + 1, len(kernel.direct))
        self._spans = as_strided(rows, shape, rows.strides)
        self._ahead = np.zeros((0, kernel.width))

    def process(self, z: Array) -> Array:
        """(samples, inputs) to (samples, outputs), for at most `LONGEST_STEP` samples."""
        kernel, recent, samples = self._kernel, self._recent, len(z)
        recent.extend(samples)[:] = z
        stop = recent.stop - kernel.newest + 1
        output = self._spans[stop - samples : stop].copy() @ kernel.direct
        done = 0
        while done < samples:
            if not len(self._ahead):
                self._ahead = self._older_taps(recent.stop - samples + done)
            part, self._ahead = self._ahead[: samples - done], self._ahead[samples - done :]
            output[done : done + len(part)] += part
            done += len(part)
        return output

    def _older_taps(self, row: int) -> Array:
        """What they add to the outputs from this row on."""
        kernel, plans = self._kernel, self._plans
        plans.signal[:] = self._recent.rows[row - kernel.length : row]
        plans.forward.execute()
        np.matmul(kernel.spectrum, plans.input[..., None], out=plans.output[..., None])
        plans.inverse.execute()
        return plans.signal[: kernel.newest].copy()
