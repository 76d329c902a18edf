import re
import shutil
import subprocess
from pathlib import Path

import pytest

from opmd.core.errors import ConfigError
from opmd.drivers.ni import predict_source
from opmd.pipeline.config.schema import load_config

FOLDER = Path(__file__).parents[2] / "systemd"
SERVICES = [FOLDER / "opmd.service", FOLDER / "opmd-record.service"]


def run(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def test_the_units_verify_without_a_complaint():
    done = run("systemd-analyze", "verify", *SERVICES)
    assert done.returncode == 0 and "opmd" not in done.stderr, done.stderr


@pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.name)
def test_exposure_is_3_or_less(unit):
    done = run("systemd-analyze", "security", "--offline=true", unit)
    assert float(re.search(r"Overall exposure level for \S+: ([\d.]+)", done.stdout)[1]) <= 3


def test_the_daemon_keeps_its_devices_and_does_not_restart_on_a_configuration_error():
    keys = dict(re.findall(r"^(\w+)=(.*)", SERVICES[0].read_text(encoding="utf-8"), re.MULTILINE))
    assert (keys["Type"], keys["Restart"]) == ("notify", "on-failure")
    assert keys["RestartPreventExitStatus"] == str(ConfigError.exit_status)
    closing = {"PrivateDevices", "DevicePolicy", "DeviceAllow", "ProtectClock", "PrivateUsers"}
    assert not (closing | {"PrivateIPC", "PrivateNetwork"}) & set(keys)


def test_the_user_is_created_with_access_to_serial_ports(tmp_path):
    (tmp_path / "etc").mkdir()
    done = run("systemd-sysusers", "--dry-run", f"--root={tmp_path}", FOLDER / "opmd.sysusers")
    assert done.returncode == 0
    assert "Creating user 'opmd'" in done.stderr and "group 'dialout'" in done.stderr


def test_the_example_configuration_is_valid():
    config = load_config(FOLDER / "opmd.toml")
    layout = predict_source(config.ni, config.quspin).layout
    assert layout.placed.sum() == 6 and layout.names[-1] == "TRIG"


@pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.name)
def test_a_unit_that_hangs_is_restarted(unit):
    keys = dict(re.findall(r"^(\w+)=(.*)", unit.read_text(encoding="utf-8"), re.MULTILINE))
    assert (keys["Type"], keys["Restart"], keys["WatchdogSec"]) == ("notify", "on-failure", "30")
