from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.core.errors import ConfigError
from opmd.core.layout import Channel
from opmd.drivers.lsl.metadata import parse_channels


def element(tag, content):
    if isinstance(content, dict):
        content = "".join(element(*child) for child in content.items())
    return f"<{tag}>{content}</{tag}>"


def xml(*channels):
    nodes = "".join(element("channel", channel) for channel in channels)
    return '<?xml version="1.0"?>' + element("info", {"desc": {"channels": nodes}})


XDF = {"location": {"X": 10, "Y": -20, "Z": 95}, "orientation": {"X": 0, "Y": 0, "Z": 2}}
MNE = {"loc": {"R0x": 0.01, "R0y": -0.02, "R0z": 0.095, "Ezx": 0, "Ezy": 0, "Ezz": 1}}
UNKNOWN = {"loc": dict.fromkeys(MNE["loc"], "nan")}
WHOLE = xml({"label": "A", "type": "mag", "unit": "fT", **XDF}, {"label": "B", "unit": -12, **MNE})


@pytest.mark.parametrize(
    ("stated_type", "unit", "kind", "word"),
    [
        ("mag", "fT", "primary", "fT"),
        ("MEG", "Femtotesla", "primary", "fT"),
        ("mag", "-15", "primary", "fT"),
        ("ref_meg", "0", "reference", "T"),
        ("mag", "-14", "primary", ""),
        ("grad", "0", "primary", "T/m"),
        ("", "pT", "primary", "pT"),
        ("", "0", "primary", ""),
        ("", "V", "aux", "V"),
        ("EEG", "microvolts", "aux", "uV"),
        ("ecg", "-3", "aux", "mV"),
        ("stim", "0", "trigger", ""),
    ],
)
def test_kinds_and_units_are_read_in_both_dialects(stated_type, unit, kind, word):
    layout = parse_channels(xml({"label": "S", "type": stated_type, "unit": unit}), 1)
    assert layout.channels == (Channel("S", kind, word),)


@pytest.mark.parametrize("place", [XDF, MNE, XDF | UNKNOWN])
def test_places_are_read_in_both_dialects(place):
    (channel,) = parse_channels(xml({"type": "mag", **place}), 1).channels
    assert channel.position == pytest.approx((0.01, -0.02, 0.095))
    assert channel.orientation == (0, 0, 1)


@pytest.mark.parametrize(
    "place", [UNKNOWN, {"loc": dict.fromkeys(MNE["loc"], 0)}, {"location": "L"}]
)
def test_a_placeholder_is_no_place(place):
    assert not parse_channels(xml({"type": "mag", **place}), 1).placed.any()


def test_a_stream_with_no_metadata_gets_names_and_no_units():
    assert parse_channels("<info><desc/></info>", 2).channels == (
        Channel("CH1", unit=""),
        Channel("CH2", unit=""),
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [(xml({"label": "A"}), "describes 1 channels"), (xml(*[{"label": "A"}] * 2), "more than one")],
)
def test_metadata_that_does_not_fit_the_stream_is_refused(text, words):
    with pytest.raises(ConfigError, match=words):
        parse_channels(text, 2)


@given(st.integers(0, len(WHOLE) - 1))
def test_metadata_that_is_cut_short_is_refused(length):
    with pytest.raises(ConfigError, match="not valid XML"):
        parse_channels(WHOLE[:length], 2)


@given(st.sampled_from([">fT<", ">mag<", ">10<", ">1<", ">-12<", "<label>"]), st.text(max_size=8))
def test_damaged_metadata_is_refused_or_gives_usable_channels(part, text):
    with suppress(ConfigError):
        layout = parse_channels(WHOLE.replace(part, f">{text}<"), 2)
        assert len(layout) == 2
        np.testing.assert_allclose(np.linalg.norm(layout.orientations[layout.placed], axis=1), 1)
