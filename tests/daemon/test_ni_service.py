"""The daemon as a lab runs it: on the NI driver, with a sensor's port, under a service manager."""

import json
import socket
import tempfile
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w

from opmd.clients import Subscriber
from opmd.drivers.simulator import Simulation, SimulatorSettings
from support.commands import opmd, wait_for
from support.daemon import daemon, free_address
from support.ni_server import NiServer, SimulatedRig
from support.quspin_sensor import EmulatedSensor


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    rig = SimulatedRig(Simulation(SimulatorSettings(rig="paper")), seconds=4)

    def volts(name, times):
        changed, gain = sensor.gains[-1]
        affected = (times + server.epoch >= changed) & (name == rig.inputs[0])
        return rig.volts(name, times) * np.where(affected, gain, 1)

    with ExitStack() as stack:
        sensor = stack.enter_context(EmulatedSensor(locked=True))
        server = stack.enter_context(NiServer(volts))
        manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        # A short path: that of a socket is limited to about a hundred bytes.
        manager.bind(stack.enter_context(tempfile.TemporaryDirectory()) + "/notify")
        manager.setblocking(False)
        channels = rig.channels()
        channels[0]["sensor"] = "A"
        ni = {"server": server.address, "terminal": "rse", "channels": channels, "timeout_s": 8}
        sections = {"ni": ni, "quspin": {"ports": {"A": sensor.port}}}
        config = tmp_path_factory.mktemp("lab") / "lab.toml"
        text = tomli_w.dumps({"stages": ["filter"], "block_s": 0.05, **sections})
        config.write_text(text, encoding="utf-8")
        env = {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": "400000"}
        running = stack.enter_context(daemon("--config", config, env=env))
        told = []

        def heard(message):
            with suppress(BlockingIOError):
                while True:
                    told.append(manager.recv(4096))
            return told.count(message)

        yield SimpleNamespace(
            rig=rig,
            server=server,
            sensor=sensor,
            daemon=running,
            heard=heard,
            config=config,
        )


def read_until(subscriber, condition):
    blocks = []

    def reached():
        while block := subscriber.read(0.05):
            blocks.append(block)
            if condition(blocks):
                return True

    wait_for(reached)
    return blocks


def events(blocks, kind, **fields):
    found = (event for block in blocks for event in block.events if event.kind == kind)
    return [event for event in found if fields.items() <= event.fields.items()]


def check_field(lab, subscriber, block):
    """Against the simulator's field at the very instant of each index."""
    task = lab.server.task
    starts = [
        e["sample"] for e in lab.daemon.request("events")["events"] if e.get("state") == "connected"
    ]
    lead_s = subscriber.delay - 1 / task.rate
    since_start = np.arange(block.first, block.stop) - max(starts, default=0)
    times = task.started - lab.server.epoch + lead_s + since_start / subscriber.rate
    truth = lab.rig.field(times)
    assert truth.std() > 1e-12
    np.testing.assert_allclose(block.data[:-1], truth, atol=1e-3 * np.abs(truth).max())
    clear = np.minimum(abs(times - np.round(times)), abs(times % 1 - 0.1)) > 2e-4
    np.testing.assert_array_equal(block.data[-1][clear], 5 * (times % 1 < 0.1)[clear])


def test_a_known_field_arrives_in_tesla_on_the_right_channel_beside_its_trigger(lab):
    with Subscriber("raw", lab.daemon.address) as subscriber:
        blocks = read_until(subscriber, lambda blocks: blocks[-1].stop - blocks[0].first > 1200)
        assert subscriber.layout.names == lab.rig.layout.names
        assert 0.004 < subscriber.delay <= 0.005
        check_field(lab, subscriber, subscriber.fetch(blocks[0].first, 1200))
    assert events(blocks, "trigger")


def test_the_manager_hears_ready_and_the_watchdog(lab):
    assert wait_for(lambda: lab.heard(b"READY=1")) == 1
    wait_for(lambda: lab.heard(b"WATCHDOG=1") > 1)


def test_unplugging_gives_a_gap_while_the_client_stays_and_the_watchdog_is_fed(lab):
    with Subscriber("raw", lab.daemon.address) as subscriber:
        lab.server.errors["*"] = -88705
        wait_for(lambda: (lab.daemon.request("status")["device"] or {}).get("state") == "lost")
        fed = lab.heard(b"WATCHDOG=1")
        wait_for(lambda: lab.heard(b"WATCHDOG=1") > fed + 3)
        lab.server.errors.clear()
        blocks = read_until(subscriber, lambda b: events(b, "device", state="connected"))
        (gap,) = events(blocks, "gap", reason="device")
        (lost,) = events(blocks, "device", state="lost")
        (back,) = events(blocks, "device", state="connected")
        assert (gap.sample, gap.sample + gap.fields["samples"]) == (lost.sample, back.sample)
        check_field(lab, subscriber, subscriber.read())


def test_a_gain_set_through_the_daemon_masks_the_channel_and_reaches_the_recording(lab, tmp_path):
    name, address = lab.rig.layout.names[0], lab.daemon.address
    with Subscriber("raw", address) as subscriber:
        assert "gain done" in opmd("sensors", "gain", "3x", "--address", address).stdout
        blocks = read_until(subscriber, lambda b: events(b, "channel", channel=name, bad=False))
        (held, *_) = events(blocks, "channel", channel=name, bad=True, reason="sensor")
        (change,) = events(blocks, "device", gain="3x")
        assert held.sample < change.sample
        assert subscriber.fetch(change.sample, 1).bad == (0,)
        check_field(lab, subscriber, blocks[-1])
    opmd("record", "-o", tmp_path, "--stream", "raw", "--seconds", 0.1, "--address", address)
    sidecar = json.loads((tmp_path / "run-01_raw_meg.json").read_text(encoding="utf-8"))
    (details,) = (
        value for value in sidecar.values() if isinstance(value, dict) and "adc_rate" in value
    )
    assert details["inputs"][name]["gain"] == "3x" and details["convert_rates"]


def test_a_module_that_does_not_exist_stops_the_daemon_with_status_2(lab):
    with NiServer(modules=("Renamed",)) as other:
        arguments = "--config", lab.config, "--set", f"ni.server={other.address}"
        done = opmd("serve", *arguments, "--address", free_address(), status=2)
    assert "opmd devices" in done.stderr.splitlines()[-1]
