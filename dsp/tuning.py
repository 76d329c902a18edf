"""The scores by which a subspace dimension is chosen from evoked data (Zhao's Eq. 5-13).

References
----------
Zhao et al. (2024). Automatic estimation of the interference subspace dimension threshold in the
subspace projection algorithms of magnetoencephalography based on evoked state data.
Bioengineering 11, 428. doi:10.3390/bioengineering11050428
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from pydantic import Field, PositiveFloat, model_validator

from ..core.block import Array
from ..core.errors import ConfigError
from ..core.settings import Settings
from .numerics.spectra import in_band

_NOISE_BAND_HZ = (1.0, 40.0)
_WAVELETS, _CYCLES = 5, 3


class TuneSettings(Settings):
    """Where the response lies, and how it is weighed against the noise."""

    window_s: tuple[float, float] = (0.05, 0.2)
    """The response, from the trigger."""
    band_hz: tuple[PositiveFloat, PositiveFloat] = (5.0, 20.0)
    """The response's frequencies."""
    baseline_s: tuple[float, float] = (-0.15, 0.0)
    """A time with no response, from the trigger."""
    weight: float = Field(default=0.5, ge=0, le=1)
    """α: 1 counts only the signal kept, and 0 only the noise removed."""
    standard_errors: float = Field(default=3.5, ge=0, le=100)
    """Only so much of the response counts as lies beyond this many; 0 is the paper's Eq. 8.

    Strong interference differs between window and baseline by chance, and would count as signal.
    """

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for name in ("window_s", "band_hz", "baseline_s"):
            low, high = getattr(self, name)
            if not -1e5 < low < high < 1e5:
                raise ValueError(f"{name} must go from a lower value to a higher")
        if self.baseline_s[0] < self.window_s[1] and self.window_s[0] < self.baseline_s[1]:
            raise ValueError("the baseline overlaps the window: move one of them")
        return self

    @property
    def epoch_s(self) -> tuple[float, float]:
        return min(self.window_s[0], self.baseline_s[0]), max(self.window_s[1], self.baseline_s[1])


@dataclass(frozen=True, eq=False)
class Powers:
    """The evoked and the total power of a set of trials, for each channel."""

    signal: Array
    """|Y - N| of Eq. 6-8: the window's power in the band, less the baseline's."""
    total: Array
    """Eq. 9: all power in the trials, which is nearly all noise."""


def measure(data: Array, rate: float, onsets: Array, settings: TuneSettings) -> Powers:
    """From (channels, samples), and the samples at which whole trials have their trigger."""
    if settings.band_hz[1] >= rate / 2:
        raise ConfigError(f"Data at {rate:g} Hz ends at {rate / 2:g} Hz. Choose a lower band.")
    size = scipy.fft.next_fast_len(data.shape[1], real=True) or data.shape[1]
    bins_hz = np.fft.rfftfreq(size, 1 / rate)
    # Only the low end of the spectrum goes back to time, as an analytic signal at a low rate.
    top = max(2 * settings.band_hz[1], 2 * _NOISE_BAND_HZ[1])
    bins_hz = bins_hz[: scipy.fft.next_fast_len(int(np.searchsorted(bins_hz, top)))]
    ratio = len(bins_hz) / size  # Of that rate to the data's.

    def trial_samples(span_s: tuple[float, float]) -> Array:
        lags = np.linspace(*span_s, max(2, round((span_s[1] - span_s[0]) * rate * ratio))) * rate
        return np.rint((onsets[:, None] + lags) * ratio).astype(int).clip(0, len(bins_hz) - 1)

    window, baseline, epoch = map(
        trial_samples, (settings.window_s, settings.baseline_s, settings.epoch_s)
    )
    centres = np.linspace(*settings.band_hz, _WAVELETS)[:, None]
    morlets = np.exp(-0.5 * ((bins_hz - centres) * _CYCLES / centres) ** 2)
    gains = np.vstack((morlets * (bins_hz >= _NOISE_BAND_HZ[0]), in_band(bins_hz, _NOISE_BAND_HZ)))
    signal, total = np.empty(len(data)), np.empty(len(data))
    for at, row in enumerate(data):
        spectrum = np.asarray(scipy.fft.rfft(row - row.mean(), size))[: len(bins_hz)]
        power = np.abs(np.asarray(scipy.fft.ifft(spectrum * gains))) ** 2
        band_power = power[:-1].mean(axis=0)
        changes = band_power[window].mean(axis=1) - band_power[baseline].mean(axis=1)
        chance = settings.standard_errors * changes.std() / np.sqrt(len(changes))
        signal[at] = max(0, abs(changes.mean()) - chance)
        total[at] = power[-1, epoch].mean()
    return Powers(signal, total)


@dataclass(frozen=True, eq=False)
class CandidateScores:
    """The scores of the candidate settings, one entry for each."""

    signal: Array
    """F_B of Eq. 8: the response that is kept, as a share of the most that any candidate keeps."""
    noise: Array
    """F_N of Eq. 10: the factor by which the noise falls."""
    weight: float

    @property
    def terms(self) -> tuple[Array, Array]:
        """The two as they enter Eq. 13, after scaling over the candidates."""
        return _scaled(self.signal), np.tanh(2 * _scaled(self.noise))

    @property
    def overall(self) -> Array:
        """F_all of Eq. 13."""
        signal, noise = self.terms
        return self.weight * signal + (1 - self.weight) * noise

    @property
    def best(self) -> int:
        return int(self.overall.argmax())


def _scaled(values: Array) -> Array:
    return (values - values.min()) / (np.ptp(values) or 1)


def score(before: Powers, after: list[Powers], weight: float) -> CandidateScores:
    """From the powers before cleaning, and after it with each candidate. `weight` is α."""
    weights = np.sqrt(before.total) / np.sqrt(before.total).sum()  # Eq. 11
    # Before cleaning the response is lost in the noise, and Eq. 13 rescales F_B in any case.
    signal = np.array([powers.signal.mean() for powers in after])
    noise = [weights @ before.total / (weights @ powers.total) for powers in after]
    return CandidateScores(signal / (signal.max() or 1), np.array(noise), weight)
