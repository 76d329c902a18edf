import json
from ctypes.util import find_library

import pytest

from opmd.cli.hardware import devices
from opmd.core.errors import OpmdError
from opmd.drivers import discovery
from opmd.drivers.ni import NiSettings, predict_source
from opmd.drivers.quspin import QuspinSettings
from opmd.pipeline.config.schema import load_config
from support.commands import opmd
from support.ni_server import NiServer
from support.quspin_sensor import EmulatedSensor


def test_devices_lists_the_modules_of_a_server(capsys):
    with NiServer(modules=("[bold]Mod1",)) as server:
        devices(server.address)
        assert "[bold]Mod1 NI 9205 01ABCDEF" in " ".join(capsys.readouterr().out.split())
        devices(server.address, as_json=True)
    assert json.loads(capsys.readouterr().out)["ni"][0]["product"] == "cDAQ-9171"


def test_an_empty_device_list_points_to_the_lack_of_linux_support(capsys):
    with NiServer(modules=()) as server:
        devices(server.address)
    assert "for Linux does not support it" in capsys.readouterr().out


@pytest.mark.skipif(bool(find_library("nidaqmx") or find_library("nicaiu")), reason="it is here")
def test_without_ni_daqmx_devices_says_how_to_get_it_and_init_goes_on():
    with pytest.raises(OpmdError, match=r"not installed.*installdriver"):
        devices()
    assert discovery.suggest_sections() == {}


def test_the_suggestion_has_two_inputs_for_each_port_found(monkeypatch):
    ports = [discovery.SensorPort(f"COM{number}", None, "") for number in (3, 4)]
    monkeypatch.setattr(discovery, "find_sensor_ports", lambda: ports)
    with NiServer() as server:
        sections = discovery.suggest_sections(server.address)
    source = predict_source(NiSettings(**sections["ni"]), QuspinSettings(**sections["quspin"]))
    assert source.layout.names == ("S1-Z", "S1-Y", "S2-Z", "S2-Y")
    assert sections["quspin"]["ports"] == {"S1": "COM3", "S2": "COM4"}


def test_init_starts_from_the_modules_that_it_finds(tmp_path):
    with NiServer(modules=("RigMod1",)) as server:
        opmd("init", "-o", tmp_path / "lab.toml", "--server", server.address)
    ni = load_config(tmp_path / "lab.toml").ni
    assert (ni.server, ni.channels[0].input) == (server.address, "RigMod1/ai0")


def test_prepare_finishes_the_working_sensor_and_fails_for_the_stuck_one():
    with EmulatedSensor() as sound, EmulatedSensor("never-locks") as stuck:
        ports = "--port", sound.port, "--port", stuck.port
        done = opmd("sensors", "prepare", *ports, "--timeout", 6, status=1)
    assert (sound.received, stuck.received) == (b">iDE9", b">")
    assert "prepare done" in done.stdout and "calibration 1.04, 1.12" in done.stdout
    assert f"Prepare failed on {stuck.port}." in done.stderr
