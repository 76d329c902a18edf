"""The short-time Fourier transform: Hann windows with a hop of a quarter, and planned FFTs."""

import numpy as np

from ...core.block import Array


def window_size(window_s: float, rate: float) -> int:
    """The nearest whole number of samples that four hops can make."""
    return 4 * max(2, round(window_s * rate / 4))


def hann(size: int) -> Array:
    """The periodic Hann window. SciPy's rounds otherwise, and would change cleaned samples."""
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(size) / size)


class WindowedFft:
    """A pair of real FFTs, planned once. Each result is valid until the next call."""

    def __init__(self, channels: int, size: int) -> None:
        import pyfftw

        self.taper = hann(size)
        self._signal = pyfftw.empty_aligned((channels, size), dtype="float64")
        self._spectrum = pyfftw.empty_aligned((channels, size // 2 + 1), dtype="complex128")
        # A measured plan can differ from one process to the next, and its rounding with it.
        flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        self._forward = pyfftw.FFTW(self._signal, self._spectrum, flags=flags)
        self._inverse = pyfftw.FFTW(
            self._spectrum, self._signal, direction="FFTW_BACKWARD", flags=flags
        )

    def forward(self, frame: Array) -> Array:
        """(channels, bins): the spectrum of a frame under the Hann taper."""
        np.multiply(frame, self.taper, out=self._signal)
        self._forward.execute()
        return self._spectrum

    def inverse(self, spectrum: Array) -> Array:
        """(channels, size): the frame of a spectrum, which keeps the taper that it had."""
        np.multiply(spectrum, 1 / len(self.taper), out=self._spectrum)
        self._inverse.execute()
        return self._signal
