import pytest
from pydantic import ValidationError

from opmd.core.errors import ConfigError
from opmd.drivers.ni import NiSettings, describe_front_end, predict_source
from opmd.drivers.quspin import QuspinSettings
from support.ni_driver import single_ended


def on(pin, **fields):
    return {"input": f"cDAQ1Mod1/ai{pin}", **fields}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channels": [on(0), on(8)]}, "negative half"),
        ({"channels": [on(0), on(0, name="b")]}, "ai0 is used twice"),
        ({"channels": [on(0), {"input": "CDAQ1MOD1/ai0"}]}, "ai0 is used twice"),
        ({"channels": [on(16), on(24, terminal="RSE")]}, "ai24 is used twice"),
        ({"channels": [on(32, terminal="rse")]}, "ai0 to ai31"),
        ({"channels": [on("0:3")]}, "not one analog input"),
        ({"channels": single_ended(32), "oversample": 8}, "256 kS/s"),
        ({"channels": single_ended(32), "rate": 8000}, "at most 250 kS/s"),
        ({"channels": single_ended(32), "convert_rate": 70_000}, "outlasts"),
        ({"channels": [on(0)], "oversample": 1}, "923 Hz modulation"),
        ({"channels": [on(0)], "range_v": 2}, "no ±2 V range"),
        ({"channels": [on(0, sensor="A"), on(1, sensor="A")]}, "2 inputs are called A"),
        ({"channels": [on(0, sensor="A", gain="3x"), on(1, sensor="A", axis="y")]}, "one gain"),
        ({"channels": [on(0, position=[0, 0, 0.1])]}, "both a position and an orientation"),
        ({"channels": [on(0, position=[0, 0, 95], orientation=[0, 0, 1])]}, "in metres"),
        ({"channels": [on(0, kind="trigger", gain="3x")]}, "has no sensor, gain"),
        ({"channels": [on(0, kind="trigger")]}, "No input is a primary"),
        ({"server": "http://daq"}, "no server address"),
        ({"client_key": "key.pem"}, "together"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(settings, words):
    with pytest.raises(ValidationError, match=words):
        NiSettings(**settings)


def test_the_rate_limit_holds_for_each_module_alone():
    channels = [entry for slot in (1, 2, 3) for entry in single_ended(32, f"cDAQ1Mod{slot}")]
    assert len(predict_source(NiSettings(channels=channels), QuspinSettings()).layout) == 96


def test_the_limit_is_just_inside_the_lower_of_range_and_swing():
    channels = [on(0), on(1, range_v=10), on(2, range_v=1), on(3, gain="3x"), on(4, kind="aux")]
    layout = predict_source(NiSettings(channels=channels), QuspinSettings()).layout
    for channel, rail_nt in zip(
        layout.channels, (5 / 2.7, 5 / 2.7, 1 / 2.7, 5 / 8.1), strict=False
    ):
        assert 0.95 < channel.limit * 1e9 / rail_nt < 1
    assert layout.channels[4].limit is None


def test_positions_come_from_a_layout_file(tmp_path):
    helmet = tmp_path / "helmet.tsv"
    rows = ["name Px Py Pz Ox Oy Oz", "A-Z 0 0 100 0 0 1", "B-Z 90 0 30 1 0 0"]
    helmet.write_text("\n".join(rows).replace(" ", "\t"), encoding="utf-8")
    channels = [on(0, sensor="B", axis="z"), on(1, sensor="A", axis="Z")]
    first = predict_source(NiSettings(channels=channels, layout=helmet), QuspinSettings())
    assert first.layout.channels[0].position == pytest.approx((0.09, 0, 0.03))
    assert first.layout.channels[0].limit


def test_a_port_for_a_sensor_that_is_not_wired_is_refused():
    with pytest.raises(ConfigError, match="Did you mean 'G2-A1'"):
        predict_source(
            NiSettings(channels=[on(0, sensor="G2-A1")]), QuspinSettings(ports={"G2A1": "COM3"})
        )


def test_a_sensor_scanned_right_after_a_trigger_draws_advice():
    channels = [on(0, name="A"), on(1, name="T", kind="trigger")]
    assert "A is converted right after" in describe_front_end(NiSettings(channels=channels))[-1]
    parted = NiSettings(channels=[*channels, on(2, kind="ground")])
    assert "right after" not in describe_front_end(parted)[-1]


def test_a_sensor_scanned_right_after_an_aux_input_draws_advice_too():
    channels = [on(0, name="EOG", kind="aux"), on(1, name="A")]
    assert "right after the aux input EOG" in describe_front_end(NiSettings(channels=channels))[-1]
