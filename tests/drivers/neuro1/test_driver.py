import numpy as np
import pytest

from opmd.core.errors import ConfigError, OpmdError
from opmd.drivers.neuro1 import Neuro1Control, Neuro1Settings, predict_source
from support.commands import wait_for
from support.neuro1_system import COLD, Neuro1System
from support.peers import reading


@pytest.fixture
def system():
    with Neuro1System() as system:
        yield system


@pytest.mark.parametrize("rate", [375, 1500])
def test_the_sample_port_alone_gives_tesla_and_the_whole_auxiliary_block(rate):
    with Neuro1System(rate, status=False) as system, reading("neuro1", **system.settings) as got:
        system.send(3)
        got.take(4 * system.frame_samples)
    np.testing.assert_array_equal(got.data, system.tesla(1000, 4))
    names = got.layout.names
    assert (got.source.rate, got.gaps, got.events) == (rate, [], [])
    assert [names[row] for row in (0, 64, 191, 192, 203, 219, 255)] == (
        ["X1", "Y1", "Z64", "T1", "A1", "MUX_Counter1", "AUX63"]
    )
    assert got.layout.channels[0].limit == pytest.approx(32.7685e-9)


def test_settings_choose_the_sensors_and_map_the_auxiliary_block(system):
    chosen = {"sensors": [4, 2], "references": ["Z4"], "triggers": ["A1"], "unit": "nT"}
    rows = {"digital_rows": [40], "analog_rows": [5], "named_rows": {"clock": 0}}
    with reading("neuro1", **system.settings, **chosen, **rows) as got:
        got.take(16)
    channels, sent = got.layout.channels, system.values(1000)
    assert got.layout.names[:8] == ("X2", "X4", "Y2", "Y4", "Z2", "Z4", "clock", "AUX1")
    assert [(c.name, c.unit) for c in channels if c.kind == "trigger"] == [("A1", "V"), ("T1", "")]
    assert channels[5].kind == "reference"
    np.testing.assert_allclose(got.data[3], 1e-9 * sent[64 + 3], rtol=1e-6)
    np.testing.assert_array_equal(got.data[6:], sent[192:])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"host": None}, "neuro1.host is missing"),
        ({"references": ["Z65"]}, "Did you mean"),
        ({"triggers": ["X1"]}, "a kind that it cannot have"),
        ({"named_rows": {"T1": 50}}, "names a channel already"),
    ],
)
def test_wrong_settings_are_found_without_a_system(settings, words):
    with pytest.raises(ConfigError, match=words):
        predict_source(Neuro1Settings(**{"host": "127.0.0.1"} | settings), 375)


def test_skipped_and_damaged_frames_and_a_dropped_connection_are_gaps_of_the_right_length(system):
    with reading("neuro1", **system.settings) as got:
        system.number += 2
        system.send()
        system.send(alter=lambda frame: frame[:5000])
        system.send(2)
        got.take(4 * 16)
        system.drop(frames=7)
        got.take(5 * 16)
    assert got.gaps == [(16, 32), (64, 16), (112, 112)]
    for block in got.blocks:
        np.testing.assert_array_equal(block.data, system.tesla(1000 + block.first // 16))


def test_the_frame_number_may_wrap_round_or_rise_in_other_steps(system):
    system.number = 2**32 - 8
    with reading("neuro1", **system.settings, frame_step=4) as got:
        for step in (4, 4, 8):
            system.number += step - 1
            system.send()
        assert got.take(4 * 16).gaps == [(48, 16)]


@pytest.mark.parametrize("jump", [-500, -1, 2**30])
def test_a_frame_number_that_cannot_be_right_is_a_short_gap(system, jump):
    with reading("neuro1", **system.settings) as got:
        system.number += jump
        system.send(2)
        ((first, length),) = got.take(3 * 16).gaps
    assert first == 16 and 1 <= length < 60 * 375


def test_a_change_of_rate_ends_the_run_and_no_such_frame_is_passed_on(system):
    with reading("neuro1", **system.settings) as got:
        system.rate = 750
        system.send()
        with pytest.raises(OpmdError, match="now runs at 750 Hz instead of 375 Hz"):
            got.take(17)
    assert got.data.shape[1] == 16


def test_the_wrong_rate_and_the_wrong_port_are_named(system):
    with (
        pytest.raises(ConfigError, match="runs at 375 Hz"),
        reading("neuro1", **system.settings, rate=750),
    ):
        pass
    status_port = system.settings | {"port": system.samples.port + 1, "timeout_s": 1}
    with (
        pytest.raises(OpmdError, match="this is its sample port"),
        reading("neuro1", **status_port),
    ):
        pass


def masked(got):
    newest = {e.fields["channel"]: e.fields["bad"] for e in got.of_kind("channel", reason="sensor")}
    return {name for name, bad in newest.items() if bad}


def test_the_status_masks_faulty_sensors_and_releases_them(system):
    system.sensors[0] |= COLD
    system.sensors[1]["CBY"] = 15.9
    system.sensors[2]["BFZ"] = 81.27
    with reading("neuro1", **system.settings, sensors=[1, 2, 3, 4, 5]) as got:
        faulty = {"Y2", *(f"{axis}{sensor}" for axis in "XYZ" for sensor in (1, 3, 5))}
        got.until(lambda: masked(got) == faulty)
        system.sensors[1]["CBY"] = 1.2
        got.until(lambda: masked(got) == faulty - {"Y2"})
    told = [event.fields["detail"] for event in got.of_kind("device", state="sensor")]
    assert told == ["1: unlocked", "2: Y uncalibrated", "3: saturated", "5: absent", "2: ok"]


def perform(request, action, **fields):
    request({"action": action, **fields})

    def finished():
        rows = request({})["sensors"]
        return all(row["state"] != "busy" for row in rows) and rows

    return wait_for(finished)


def test_prepare_sends_the_steps_in_order_and_a_stuck_sensor_holds_up_no_other(system):
    for values in system.sensors[:4]:
        values |= COLD
    system.stuck, system.sensors[2]["CBX"] = {2}, 0.1
    with Neuro1Control(Neuro1Settings(**system.settings, power_up_s=0.1)) as control:
        rows = perform(control.request, "prepare", timeout_s=3)
    assert system.commands == [
        "PSU|PSU Enable Outputs",
        "Sensor|Auto Start",
        "Sensor|Field Zero ON",
        "Sensor|Ortho & Calibrate",
    ]
    assert [row["state"] for row in rows[:5]] == ["done", "failed", "failed", "done", "skipped"]
    assert "waiting for lock" in rows[1]["note"] and "at its limit" in rows[2]["note"]
    assert rows[0]["readings"]["by_pt"] == 12_500 and rows[0]["fault"] == ""


def test_sensors_are_masked_while_they_are_zeroed_and_a_bit_from_before_does_not_end_it(system):
    system.stuck = {4}
    with reading("neuro1", **system.settings, sensors=[1, 4]) as got:
        rows = perform(got.driver.control_sensors, "zero", timeout_s=2)
        got.until(lambda: len(got.of_kind("channel", channel="Z1")) == 2)
    assert [row["state"] for row in rows] == ["done", "failed"]
    assert [event.fields["bad"] for event in got.of_kind("channel", channel="Z1")] == [True, False]
    assert masked(got) == {"X4", "Y4", "Z4"}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"action": "gain", "value": "1x"}, "No command is known"),
        ({"action": "zero", "sensors": ["1"]}, "reach all its sensors"),
        ({"sensors": ["65"]}, "no sensor '65'"),
    ],
)
def test_what_a_neuro1_cannot_do_is_refused(system, fields, words):
    with pytest.raises(ConfigError, match=words):
        Neuro1Control(Neuro1Settings(**system.settings)).request(fields)


def test_no_command_is_sent_without_the_status():
    with (
        Neuro1System(status=False) as system,
        Neuro1Control(Neuro1Settings(**system.settings)) as control,
    ):
        assert not any(row["responding"] for row in perform(control.request, "status"))
        with pytest.raises(OpmdError, match="Without the status"):
            control.request({"action": "start"})
