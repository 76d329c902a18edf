import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.drivers.quspin.protocol import Parser, Readings, gain_in

REPORT = b"|11\r\n|2\x001\r\n|30\r\n~048912896\r\n~0733582.50\r\n~08-232\r\n#Output Gain 0.33\r\n"
READINGS = Readings(True, True, False, None, 1.0, 814.5, -33_000, None, "0.33x", "Output Gain 0.33")


@given(st.binary(max_size=600), st.integers(1, 40))
def test_a_report_is_read_after_any_noise_however_it_is_cut(noise, size):
    parser, data = Parser(), noise + b"\xff\r\n" + REPORT
    for start in range(0, len(data), size):
        parser.process(data[start : start + size])
    assert parser.readings == READINGS


def test_damaged_and_endless_lines_change_nothing():
    parser = Parser()
    parser.process(b"|3\r\n|312\r\n~07nan\r\n~07\xff1\r\n#\x1b[2J\r\n#" + b"x" * 10_000)
    parser.process(b"\r\n")
    assert parser.readings == Readings()


@pytest.mark.parametrize(
    ("message", "gain"),
    [
        ("Output Gain 1", "1x"),
        ("Output Gain 3.0", "3x"),
        ("Output Gain 7", None),
        ("Again 3", None),
    ],
)
def test_only_a_known_gain_is_an_acknowledgement(message, gain):
    assert gain_in(message) == gain
