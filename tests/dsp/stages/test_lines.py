import numpy as np
import pytest

from opmd.core.errors import ConfigError
from opmd.core.layout import Channel, Layout
from opmd.dsp.numerics.spectra import amplitude_spectrum
from support.chains import make_chain, make_spec, run

RATE = 250
LAYOUT = Layout((Channel("A"), Channel("B")))
TIMES = np.arange(40 * RATE) / RATE


def noise(seed):
    return 1e-13 * np.random.default_rng(seed).standard_normal((2, len(TIMES)))


def tone(hz):
    return 2e-11 * np.sin(2 * np.pi * hz * TIMES)


def clean(data, empty=None, stages="lines", **settings):
    return run(make_chain(make_spec(LAYOUT, RATE, stages, **settings), empty), data)


def above_floor_db(data, hz):
    frequencies, level = amplitude_spectrum(data[:, 8 * RATE : -4 * RATE], RATE)
    return 20 * np.log10(level[:, np.abs(frequencies - hz).argmin()] / np.median(level, axis=1))


def test_a_named_line_falls_to_its_neighbours_level_and_another_stays():
    cleaned = clean(noise(0) + tone(50.1) + tone(70), lines={"frequencies_hz": [50]})
    assert np.abs(above_floor_db(cleaned, 50)).max() < 4
    assert above_floor_db(cleaned, 70).min() > 60


def test_a_line_that_could_be_the_brains_goes_only_if_the_empty_room_had_it():
    room = np.stack((tone(8), 0 * TIMES))
    data = noise(0) + room + tone(23) + tone(60)
    uncalibrated, calibrated = clean(data), clean(data, noise(1) + room)
    assert above_floor_db(uncalibrated, 60).max() < 4
    assert above_floor_db(uncalibrated, 8)[0] > 60
    assert above_floor_db(calibrated, 8)[0] < 4
    assert above_floor_db(calibrated, 23).min() > 60


def test_noise_without_a_line_passes_unchanged():
    assert np.array_equal(clean(noise(0)), noise(0))


def test_a_step_rings_less_than_through_a_notch():
    step = 2e-11 * np.tile(TIMES > 20, (2, 1))
    notch = {"highpass_hz": 0, "notch_hz": [50]}
    ringing = [
        np.linalg.norm(through(noise(0) + step) - through(noise(0)) - step)
        for through in (
            lambda data: clean(data, lines={"frequencies_hz": [50]}),
            lambda data: clean(data, stages="filter", filter=notch),
        )
    ]
    assert ringing[0] < ringing[1] / 2


def test_a_line_beyond_the_data_is_refused():
    with pytest.raises(ConfigError, match="ends at 125 Hz"):
        clean(noise(0), lines={"frequencies_hz": [125]})
