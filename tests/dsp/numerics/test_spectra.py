import numpy as np
import pytest
from scipy.signal import periodogram

from opmd.dsp.numerics import spectra

RATE = 1000
NOISE = np.random.default_rng(0).standard_normal((2, 2000))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_spectrum_is_scipys_in_the_precision_of_the_data(dtype):
    data = (NOISE + np.linspace(3, 9, 2000)).astype(dtype)
    amplitude = np.abs(spectra.hann_spectrum(spectra.detrend(data), RATE))
    expected = np.sqrt(periodogram(data, RATE, "hann", detrend="linear")[1])
    assert amplitude.dtype == dtype
    np.testing.assert_allclose(amplitude[:, 1:-1], expected[:, 1:-1], atol=1e-5)


def test_the_floor_ignores_a_line():
    line = 100 * np.sin(2 * np.pi * 148 * np.arange(2000) / RATE)
    found = spectra.amplitude_spectrum(NOISE + line, RATE, 0.25)
    floor = spectra.noise_floor(*found, spectra.sensor_band(RATE))
    np.testing.assert_allclose(floor, np.sqrt(2 / RATE), rtol=0.1)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (1000, [(100, 200), (100, 400), (20, 120), (20, 100)]),
        (100, [(20, 40), (20, 45), (10, 25), (10, 50)]),
    ],
)
def test_the_bands_move_down_for_a_slow_recording(rate, expected):
    frequencies = np.arange(rate // 2 + 1)
    by_rate = [spectra.sensor_band(rate), spectra.fault_band(rate)]
    by_bins = [spectra.unit_band(frequencies), spectra.report_band(frequencies[2:101])]
    assert by_rate + by_bins == expected
