import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.drivers.ni import NiSettings
from opmd.drivers.ni.front_end import FrontEnd, predict_timing
from support.ni_driver import single_ended


def front_end(inputs=32, rate=1000, trigger=False):
    channels = single_ended(inputs)
    if trigger:
        channels[-1]["kind"] = "trigger"
    settings = NiSettings(channels=channels, rate=rate)
    return FrontEnd(settings, predict_timing(settings))


def convert(plan, signal, seconds=0.1):
    """The output for one signal on every input, and the instant of each output."""
    decimator, adc_rate = plan.decimator(), plan.timing.adc_rate
    times = np.arange(round(seconds * adc_rate)) / adc_rate + np.array(plan.skew_s)[:, None]
    output = decimator.process(signal(times))
    return output, decimator.lead / adc_rate + np.arange(output.shape[1]) / plan.rate


def response(plan, hz):
    """Each channel's complex gain, against the true signal at the output's instant."""
    real, instants = convert(plan, lambda t: np.cos(2 * np.pi * hz * t))
    imaginary, _ = convert(plan, lambda t: np.sin(2 * np.pi * hz * t))
    return ((real + 1j * imaginary) * np.exp(-2j * np.pi * hz * instants)).mean(axis=1)


@pytest.mark.parametrize("inputs", [16, 32])
@pytest.mark.parametrize("rate", [500, 1000, 1200, 2000])
def test_flat_to_150_hz_with_no_phase_and_the_modulation_is_rejected(inputs, rate):
    plan = front_end(inputs, rate)
    gains = np.array([response(plan, hz) for hz in range(0, 151, 10)])
    assert np.abs(20 * np.log10(np.abs(gains))).max() < 0.1
    assert np.abs(np.angle(gains)).max() < 1e-3
    for hz in (913, 923, 933, 1846):
        assert np.abs(response(plan, hz)).max() < 10 ** (-80 / 20)


def test_a_common_field_cancels_between_the_first_and_last_of_32_inputs():
    plan = front_end()
    assert 2 * np.pi * 50 * plan.skew_s[-1] > 0.05
    gains = response(plan, 50)
    assert np.abs(gains - gains[0]).max() < 10 ** (-80 / 20)


def test_the_declared_delay_is_when_the_first_output_appears_and_under_5_ms():
    plan = front_end()
    decimator, scans = plan.decimator(), 1
    while not decimator.process(np.zeros((32, 1))).size:
        scans += 1
    assert decimator.delay_s == pytest.approx((scans - decimator.lead) / plan.timing.adc_rate)
    assert decimator.delay_s <= 0.005


@pytest.mark.parametrize("edge_s", np.linspace(0.02, 0.021, 7) + 1e-5)
def test_a_trigger_stays_sharp_and_rises_with_the_field(edge_s):
    plan = front_end(trigger=True)
    output, instants = convert(plan, lambda t: 5.0 * (t >= edge_s))
    assert set(output[-1]) == {0, 5}
    rise = np.argmax(output[-1] > 2.5)
    slack_s = 0.5 / plan.timing.adc_rate
    assert -slack_s <= instants[rise] - edge_s < 1e-3 + slack_s
    assert abs(rise - np.argmax(output[0] > 2.5)) <= 1


@pytest.mark.parametrize("start_s", np.linspace(0.02, 0.021, 7))
@pytest.mark.parametrize("rest", [0.0, 5.0])
def test_a_pulse_shorter_than_a_sample_survives(start_s, rest):
    def pulse(t):
        return np.where((t >= start_s) & (t < start_s + 3e-4), 5 - rest, rest)

    assert np.count_nonzero(convert(front_end(trigger=True), pulse)[0][-1] != rest) == 1


@given(st.lists(st.integers(0, 400), max_size=12))
def test_output_does_not_depend_on_how_the_input_is_cut(cuts):
    plan = front_end(3, trigger=True)
    data = np.random.default_rng(0).normal(size=(3, 400))
    decimator = plan.decimator()
    pieces = [decimator.process(piece) for piece in np.split(data, sorted(cuts), axis=1)]
    np.testing.assert_allclose(np.hstack(pieces), plan.decimator().process(data), atol=1e-14)
