"""A file's trigger lines are read rightly with no setting."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.core.block import Block
from opmd.core.layout import Channel, Layout
from opmd.dsp.triggers import TriggerDetector, TriggerSettings, classify_lines
from opmd.formats.readers import open_recording
from opmd.offline.reading import triggers_of
from opmd.pipeline.config.schema import load_config

ONSETS = (100, 300, 500)


def line(*codes, idle=0.0, width=20, noise=0.0):
    values = np.full(700, float(idle))
    for onset, code in zip(ONSETS, codes, strict=False):
        values[onset : onset + width] = code
    return values + noise * np.random.default_rng(0).normal(size=700)


def read(values, unit="V", size=64, rate=1000, **settings):
    """The (sample, code) of each trigger, and the doubts."""
    values = np.atleast_2d(values)
    layout = Layout(tuple(Channel(f"T{n}", "trigger", unit) for n in range(len(values))))
    blocks = [Block(values[:, at : at + size], at) for at in range(0, values.shape[1], size)]
    lines = classify_lines(layout, blocks)
    detector = TriggerDetector(TriggerSettings(**settings), layout, rate, lines)
    events = [event for block in blocks for event in detector.process(block)] + detector.flush()
    return [(event.sample, event.fields["code"]) for event in events], " ".join(detector.doubts())


@pytest.mark.parametrize("unit", ["V", ""])
@pytest.mark.parametrize("width", [1, 20, 150])
@pytest.mark.parametrize(
    ("codes", "idle"),
    [
        ((1, 2, 5), 0),
        ((64, 64, 64), 0),
        ((-3, 7, -32768), 0),
        ((2**24 + 1, 2**32 - 1, 2**40), 0),
        ((4099, 4101, 4099), 4096),
        ((1, 1, 1), 0),
    ],
)
def test_codes_of_any_width_and_sign_survive(codes, idle, width, unit):
    expected = list(zip(ONSETS, codes, strict=True))
    assert read(line(*codes, idle=idle, width=width), unit)[0] == expected


def test_a_port_that_idles_with_all_bits_set_gives_its_values():
    assert read(line(250, 254, 0, idle=255)) == ([(100, 250), (300, 254), (500, 0)], "")


@pytest.mark.parametrize(
    ("idle", "active", "noise"),
    [
        (0, 5, 0.02),
        (5, 0, 0.02),
        (0, 1, 0.01),
        (0.1, 1.8, 0),
        (0, -5, 0.02),
        (1, 0, 0),
        (0, 3.3, 0),
    ],
)
def test_a_two_level_line_gives_the_code_1_at_the_start_of_each_pulse(idle, active, noise):
    values = line(active, active, active, idle=idle, noise=noise)
    assert read(values) == ([(100, 1), (300, 1), (500, 1)], "")


def test_a_converters_counts_are_no_codes():
    assert read(np.rint(line(9000, 9000, noise=4)), "") == ([(100, 1), (300, 1)], "")


@pytest.mark.parametrize("values", [line(noise=0.02), line(0.05, 0.05), line(idle=5, noise=0.01)])
def test_an_unused_input_gives_nothing(values):
    assert read(values) == ([], "")


@pytest.mark.parametrize(
    ("values", "unit", "found", "remedy", "settings", "then"),
    [
        (line(5, 5), "V", [1, 1], "triggers.coded", {"coded": ["T0"]}, [5, 5]),
        (line(5, 5), "", [5, 5], "triggers.analog", {"analog": ["T0"]}, [1, 1]),
        (line(1.1, 2.2, 3.3), "V", [1, 1], "threshold_v", {"threshold_v": 0.5}, [1, 1, 1]),
        (
            line(0, 0, 0, idle=1, width=60),
            "V",
            [1] * 3,
            "polarity",
            {"polarity": "rising"},
            [1] * 3,
        ),
    ],
)
def test_a_line_with_two_readings_is_named_until_the_user_chooses(
    values, unit, found, remedy, settings, then
):
    events, doubts = read(values, unit)
    assert [code for _, code in events] == found
    assert "T0" in doubts and remedy in doubts
    events, doubts = read(values, unit, **settings)
    assert ([code for _, code in events], doubts) == (then, "")


@pytest.mark.parametrize("rate", [200, 1000])
def test_bits_that_switch_a_sample_apart_form_one_code(rate):
    values = line(17, 3)
    values[100], values[119] = 16, 1
    values[320], values[321:340] = 7, 4
    assert read(values, rate=rate) == ([(100, 17), (300, 3), (320, 4)], "")


def test_an_overlap_ends_without_a_trigger_and_a_step_down_is_said():
    values = line(1, 1)
    values[105:110] = 257
    assert read(values) == ([(100, 1), (105, 257), (300, 1)], "")
    values[320:340] = 6
    values[340:360] = 2
    assert "only clear bits" in read(values)[1]


def test_codes_on_neighbouring_samples_and_on_the_last_are_kept():
    values = line(3, width=1)
    values[101], values[-1] = 5, 9
    assert read(values)[0] == [(100, 3), (101, 5), (699, 9)]


def test_a_bit_of_a_group_may_be_set_for_most_of_the_time():
    found, _ = read([line(1, 1), line(idle=1)], groups={"code": ["T0", "T1"]})
    assert found == [(100, 3), (300, 3)]


@given(st.integers(0, 1000), st.integers(1, 50))
def test_codes_do_not_depend_on_the_block_size(seed, size):
    random = np.random.default_rng(seed)
    values = np.repeat(random.integers(-2, 8, 60), random.integers(1, 9, 60)).astype(float)
    assert read(values, size=size) == read(values, size=1000)


def test_an_elekta_stimulus_channel_agrees_with_mne(real_data):
    path = real_data / "squid/elekta_3ch_raw.fif"
    expected = mne.find_events(mne.io.read_raw_fif(path, verbose="error"), verbose="error")
    with open_recording(path) as recording:
        found = [[e.sample, e.fields["code"]] for e in triggers_of(recording, load_config())]
    assert found == expected[:, ::2].tolist()
    assert (len(found), len({code for _, code in found})) == (162, 8)
