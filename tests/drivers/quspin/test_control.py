from contextlib import ExitStack

import numpy as np
import pytest

from opmd.core.errors import ConfigError, OpmdError
from opmd.drivers.quspin import QuspinSettings, SensorControl
from support.commands import wait_for
from support.ni_driver import acquiring
from support.ni_server import NiServer
from support.quspin_sensor import EmulatedSensor


class Bench:
    def __init__(self, stack, sensors, gain="1x", **settings):
        self.notices = []
        ports = {name: stack.enter_context(sensor).port for name, sensor in sensors.items()}
        settings = QuspinSettings(ports=ports, settle_s=0.2, **settings)
        control = SensorControl(settings, dict.fromkeys(ports, gain), self.notices.append)
        self.control = stack.enter_context(control)

    def rows(self):
        return {row["name"]: row for row in self.control.request({})["sensors"]}

    def do(self, action, **fields):
        self.control.request({"action": action, **fields})
        wait_for(lambda: all(row["state"] != "busy" for row in self.rows().values()))
        return self.rows()


@pytest.fixture
def bench():
    with ExitStack() as stack:
        yield lambda sensors, **settings: Bench(stack, sensors, **settings)


def test_prepare_runs_the_morning_sequence_on_each_kind_of_sensor(bench):
    sensors = {quirk: EmulatedSensor(quirk) for quirk in ("sound", "noisy", "streaming", "weak")}
    sensors["warm"] = EmulatedSensor(locked=True)
    sensors["triaxial"] = EmulatedSensor("triaxial", locked=True)
    rows = bench(sensors, gain="3x").do("prepare")
    assert not any(row["unfinished"] for row in rows.values())
    assert rows["triaxial"]["note"].endswith("; calibration 1.21, 1.12, 1.04")
    assert {row["state"] for row in rows.values()} == {"done"}
    received = [sensor.received for sensor in sensors.values()]
    assert received == [b">biDE9", b">biDE9", b"8>biDE9", b">biDE9", b"biDE9", b"biDE9"]
    assert rows["noisy"]["note"] == "calibration 1.04, 1.12"
    assert rows["noisy"]["readings"]["bz_pt"] == pytest.approx(814.5, abs=10)
    assert "weak" in rows["weak"]["note"]


def test_a_sensor_that_never_locks_delays_no_other(bench):
    run = bench({"stuck": EmulatedSensor("never-locks"), "sound": EmulatedSensor()})
    run.control.request({"action": "start"})
    wait_for(lambda: run.rows()["sound"]["state"] == "done")
    assert run.rows()["stuck"]["step"] == "lock"
    with pytest.raises(OpmdError, match="Still busy: stuck"):
        run.control.request({"action": "zero"})


@pytest.mark.parametrize(
    ("quirk", "action", "words", "sent"),
    [
        ("never-locks", "prepare", "waiting for lock. The laser is not locked", b">"),
        ("never-settles", "zero", "waiting for field zero", b"iDE"),
        ("terse", "calibrate", "quspin.confirm", b"9"),
        ("only-noise", "start", "It sends noise", b""),
        ("silent", "start", "Check its power", b""),
    ],
)
def test_each_step_has_a_time_out_that_names_the_cause(bench, quirk, action, words, sent):
    sensor = EmulatedSensor(quirk, locked=action in ("zero", "calibrate"))
    limits = dict.fromkeys(("start_timeout_s", "zero_timeout_s", "calibrate_timeout_s"), 0.6)
    run = bench({"A": sensor}, reply_timeout_s=30 if sent else 1.5, **limits)
    row = run.do(action)["A"]
    assert row["state"] == "failed" and words in row["note"]
    wait_for(lambda: sensor.received == sent)
    assert [n.bad for n in run.notices if n.action == action] == [True, True] * bool(sent)


def test_a_cold_sensor_is_bad_until_it_is_started_zeroed_and_calibrated(bench):
    run = bench({"A": EmulatedSensor()})
    assert run.do("status")["A"]["unfinished"] == ["calibrate", "zero"] and run.notices[-1].bad
    assert "opmd sensors start" in run.do("zero")["A"]["note"]
    assert "bad until: zero, calibrate" in run.do("start")["A"]["note"]
    assert run.do("zero")["A"]["unfinished"] == ["calibrate"]
    assert all(notice.bad for notice in run.notices)
    assert run.do("calibrate")["A"]["state"] == "done" and not run.notices[-1].bad


def test_what_voids_a_calibration_leaves_a_sensor_bad(bench):
    sensors = {name: EmulatedSensor(locked=True) for name in ("axis", "reboot", "zeroing", "kept")}
    run = bench(sensors, gain="3x")
    run.do("start")
    assert not any({notice.sensor: notice.bad for notice in run.notices}.values())
    sensors["reboot"].say("#Sensor reinitialized")
    sensors["zeroing"].zeroing = True
    wait_for(lambda: run.rows()["zeroing"]["readings"]["zeroing"])
    sensors["zeroing"].zeroing = False
    run.do("axis", value="y", sensors=["axis"])
    assert {name: row["unfinished"] for name, row in run.rows().items()} == {
        "axis": ["calibrate", "zero"],
        "reboot": ["calibrate", "gain", "zero"],
        "zeroing": ["calibrate"],
        "kept": [],
    }
    last = {notice.sensor: notice.bad for notice in run.notices}
    assert last == {"axis": True, "reboot": True, "zeroing": True, "kept": False}


def test_a_sensor_that_is_unlocked_at_the_start_is_bad_from_the_first_sample():
    channels = [{"input": f"cDAQ1Mod1/ai{pin}", "sensor": name} for pin, name in enumerate("AB")]
    with EmulatedSensor() as cold, EmulatedSensor(locked=True) as warm, NiServer() as server:
        quspin = QuspinSettings(ports={"A": cold.port, "B": warm.port})
        with acquiring(server, channels, quspin=quspin) as run:
            run.acquire(50)
    (event,) = run.events("channel")
    assert (event.sample, event.fields["channel"], event.fields["bad"]) == (0, "A", True)


def test_closing_in_the_middle_of_zeroing_turns_it_off(bench):
    sensor = EmulatedSensor("never-settles", locked=True)
    run = bench({"A": sensor})
    run.control.request({"action": "zero"})
    wait_for(lambda: sensor.zeroing)
    run.control.close()
    wait_for(lambda: not sensor.zeroing)


def test_the_unverified_byte_is_sent_only_on_request(bench):
    sensor = EmulatedSensor(locked=True)
    run = bench({"A": sensor}, gain="0.1x")
    for order in ({"action": "gain", "value": "0.1x"}, {"action": "prepare"}):
        with pytest.raises(ConfigError, match="--unverified"):
            run.control.request(order)
    run.do("gain", value="0.1x", unverified=True)
    assert sensor.received == b"\x1e"


def test_firmware_that_confirms_nothing_can_be_trusted_on_request(bench):
    run = bench({"A": EmulatedSensor("terse", locked=True)}, confirm=False, reply_timeout_s=1.5)
    assert run.do("gain", value="3")["A"]["state"] == "done"
    assert [notice.gain for notice in run.notices] == [None, "3x", None]


def test_a_lost_lock_an_unasked_gain_and_unplugging_are_noticed(bench):
    sensor = EmulatedSensor(locked=True)
    run = bench({"A": sensor})
    assert run.do("status")["A"]["responding"]
    for count, sensor.locked in enumerate((False, True), start=1):
        wait_for(lambda count=count: len(run.notices) == count)
    sensor.say("#Output Gain 3")
    wait_for(lambda: len(run.notices) == 3)
    assert [(n.bad, n.gain) for n in run.notices] == [(True, None), (False, None), (False, "3x")]
    assert sensor.received == b""
    sensor.unplug()
    wait_for(lambda: "went away" in run.rows()["A"]["note"])


def test_a_port_in_use_is_named_as_such(bench):
    sensor = EmulatedSensor()
    bench({"A": sensor}).do("status")
    with SensorControl(QuspinSettings(ports={"A": sensor.port}), {}) as second:
        wait_for(lambda: "it is in use" in second.request({})["sensors"][0]["note"])


@pytest.mark.parametrize(
    "fields",
    [
        {"action": "reboot"},
        {"action": "gain", "value": "2x"},
        {"action": "axis"},
        {"action": "zero", "sensors": ["B"]},
        {"action": "zero", "timeout_s": -1},
        {"action": ["zero"]},
        {"port": "COM3"},
    ],
)
def test_a_wrong_request_is_refused(fields):
    with pytest.raises(ConfigError):
        SensorControl(QuspinSettings(ports={"A": "unopened"}), {}).request(fields)


@pytest.mark.parametrize("behind", [False, True], ids=["reader on time", "reader behind"])
def test_a_new_gain_changes_the_scale_inside_the_stretch_that_is_marked_bad(behind):
    def volts(name, times):
        changed, gain = sensor.gains[-1]
        return 0.27 * np.where((times + server.epoch >= changed) & name.endswith("0"), gain, 1)

    def done():
        return run.driver.sensors.request({})["sensors"][0]["state"] == "done"

    channels = [{"input": f"cDAQ1Mod1/ai{pin}", "sensor": name} for pin, name in enumerate("AB")]
    with EmulatedSensor(locked=True) as sensor, NiServer(volts) as server:
        quspin = QuspinSettings(ports={"A": sensor.port})
        with acquiring(server, channels, quspin=quspin, buffer_s=120) as run:
            run.acquire(100)
            run.driver.sensors.request({"action": "gain", "value": "3x"})
            if behind:
                wait_for(done)
            run.until(lambda: run.events("channel", bad=False))
            data = run.acquire(50)
    held, scaled, released = run.events("channel", channel="A", reason="sensor")
    assert len(run.events("channel")) == 3 and held.fields["bad"]
    assert 100 < held.sample < scaled.sample < released.sample
    assert scaled.fields["limit"] == pytest.approx(run.source.layout.channels[0].limit / 3)
    np.testing.assert_allclose(data[0, : held.sample], 1e-10)
    np.testing.assert_allclose(data[0, released.sample :], 1e-10)
    np.testing.assert_allclose(data[1], 1e-10)
    details = [event.fields["detail"] for event in run.events("device", state="sensor")]
    assert details[:2] == ["A: gain 3x begins", "A: gain is 3x"]
    assert run.source.details["inputs"]["A"]["gain"] == "3x"
