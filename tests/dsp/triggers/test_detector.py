import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.core.block import Block
from opmd.core.errors import ConfigError
from opmd.core.layout import Channel, Layout
from opmd.dsp.triggers import TriggerDetector, TriggerSettings

LAYOUT = Layout((Channel("M"), *(Channel(name, "trigger", "V") for name in "ABC")))


def pulses(**lines):
    data = np.zeros((4, 200))
    for name, spans in lines.items():
        for first, stop in spans:
            data[LAYOUT.index(name), first:stop] = 5
    return data


def detect(data, size=10, **settings):
    detector = TriggerDetector(TriggerSettings(**settings), LAYOUT, 1000)
    blocks = (Block(data[:, at : at + size], at) for at in range(0, data.shape[1], size))
    events = [event for block in blocks for event in detector.process(block)]
    return sorted((e.sample, e.fields["channel"], e.fields["code"]) for e in events)


def test_edges_are_found_at_their_sample_also_across_blocks():
    data = pulses(A=[(0, 5), (20, 21), (39, 65)], B=[(199, 200)])
    assert detect(data) == [(20, "A", 1), (39, "A", 1), (199, "B", 1)]


def test_a_bouncing_contact_gives_one_event_at_its_first_touch():
    data = pulses(A=[(18, 19), (21, 22), (23, 60), (62, 63)])
    assert detect(data) == [(18, "A", 1)]
    assert len(detect(data, debounce_s=0)) == 4


def test_a_glitch_shorter_than_the_least_width_is_ignored():
    assert detect(pulses(A=[(10, 12), (14, 17)]), min_width_s=0.003) == [(14, "A", 1)]


def test_polarity_and_threshold_choose_the_edge():
    data = pulses(A=[(0, 30), (50, 200)])
    assert detect(data, polarity="falling") == [(30, "A", 1)]
    assert detect(data, threshold_v=6) == []


def test_lines_that_switch_a_sample_apart_form_one_code():
    data = pulses(A=[(19, 40)], B=[(100, 120)], C=[(20, 41)])
    assert detect(data, groups={"stim": ("A", "B", "C")}) == [(19, "stim", 5), (100, "stim", 2)]


def test_a_coded_line_gives_its_own_values():
    data = pulses()
    data[1, 10:30], data[1, 30:50], data[1, 90] = 1, 12, np.nan
    assert detect(data, coded=("A",)) == [(10, "A", 1), (30, "A", 12)]


def test_an_edge_hidden_in_a_gap_is_not_given_a_false_time():
    detector, data = TriggerDetector(TriggerSettings(), LAYOUT, 1000), pulses(A=[(50, 90)])
    assert detector.process(Block(data[:, :40], 0)) == []
    assert detector.process(Block(data[:, 60:], 60)) == []


def test_a_group_of_an_unknown_line_is_refused():
    with pytest.raises(ConfigError, match="Did you mean 'B'"):
        detect(pulses(), groups={"stim": ("A", "b")})


@given(st.integers(0, 1000), st.integers(1, 50), st.sampled_from([0, 0.004]))
def test_events_do_not_depend_on_the_block_size(seed, size, width):
    flips = np.random.default_rng(seed).random((4, 200)) < 0.1
    data = 5.0 * (flips.cumsum(axis=1) % 2)
    settings = {"groups": {"stim": ("A", "B")}, "min_width_s": width}
    assert detect(data, size, **settings) == detect(data, 200, **settings)
