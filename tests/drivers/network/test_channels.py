import pytest

from opmd.core.errors import ConfigError
from opmd.core.layout import Channel, Layout
from opmd.drivers.lsl import LslSettings
from opmd.drivers.network.channels import in_si, infer_kind
from opmd.pipeline.config.schema import load_config


def convert(*stated, **settings):
    channels = tuple(Channel(name, infer_kind(name, unit), unit) for name, unit in stated)
    layout, scale = in_si(Layout(channels), LslSettings(**settings), "lsl")
    return [(c.kind, c.unit, x) for c, x in zip(layout.channels, scale, strict=True)]


@pytest.mark.parametrize(
    ("stated", "settings", "scale"),
    [
        ("fT", {}, 1e-15),
        ("picotesla", {"unit": "pT"}, 1e-12),
        ("", {"unit": "nT"}, 1e-9),
        ("T", {"unit": "fT"}, 1e-15),
        ("mV", {"unit": "V", "volts_per_nt": 2.0}, 5e-13),
    ],
)
def test_a_field_is_scaled_to_tesla(stated, settings, scale):
    right = pytest.approx(scale, rel=1e-12, abs=0)
    assert convert(("S1", stated), **settings) == [("primary", "T", right)]


@pytest.mark.parametrize(
    ("stated", "settings", "words"),
    [
        ("", {}, "does not state the unit of S1. Set lsl.unit"),
        ("counts", {}, "does not state the unit"),
        ("fT", {"unit": "T"}, "gives S1 in fT, but lsl.unit is T"),
        ("", {"unit": "V"}, "volts_per_nt"),
        ("uV", {}, "no channel of magnetic field"),
        ("fT", {"references": ["S2"]}, "Did you mean 'S1'|Choose from: S1"),
        ("fT", {"references": ["S1"], "aux": ["S1"]}, "as reference and as aux"),
    ],
)
def test_a_unit_or_a_kind_is_never_guessed(stated, settings, words):
    with pytest.raises(ConfigError, match=words):
        convert(("S1", stated), **settings)


def test_kinds_come_from_the_settings_or_else_from_units_and_names():
    stated = [("S1", ""), ("S2", ""), ("STI101", ""), ("00:00:0", ""), ("in", "mV"), ("x", "?")]
    assert convert(*stated, unit="T", references=["S2"], triggers=["in"], aux=["x"]) == [
        ("primary", "T", 1),
        ("reference", "T", 1),
        ("trigger", "", 1),
        ("aux", "", 1),
        ("trigger", "V", 1e-3),
        ("aux", "", 1),
    ]


@pytest.mark.parametrize("host", ["10.0.0.2:8089", "tcp://meg", "a b", "a..b", "x" * 64])
def test_a_host_is_a_name_or_an_address_alone(host):
    with pytest.raises(ConfigError, match="name or IP address alone"):
        load_config(options={"neuro1": {"host": host}})


def test_an_ipv6_host_may_have_brackets():
    assert "[::1]:1972" in load_config(options={"fieldtrip": {"host": "[::1]"}}).fieldtrip.title()
