"""The real services. The test installs and removes them, so it runs only on request."""

import json
import os
import sys
from contextlib import suppress

import psutil
import pytest

from opmd.clients import Control, DaemonTimeout
from support.commands import opmd, wait_for
from support.daemon import free_address

pytestmark = pytest.mark.skipif(
    sys.platform != "win32" or not os.environ.get("OPMD_TEST_SERVICE"),
    reason="it replaces this machine's services: set OPMD_TEST_SERVICE, as a Windows administrator",
)


def daemon_process(config):
    """The interpreter that serves: in a venv, a launcher with the same arguments is its parent."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if f"--config={config}" in (words := process.cmdline()) and "host" not in words:
                found.append(process)
    (interpreter,) = (each for each in found if each.pid not in {p.ppid() for p in found})
    return interpreter


@pytest.mark.timeout(600)
def test_it_starts_at_boot_at_raised_priority_outlasts_a_crash_and_stops_gently(tmp_path):
    import win32service

    address, config, data = free_address(), tmp_path / "my lab.toml", tmp_path / "data"
    text = f'source = "simulate"\naddress = "{address}"\nstages = []\n[simulate]\nrig = "paper"'
    config.write_text(text, encoding="utf-8")

    def is_recording(run):
        with suppress(DaemonTimeout), Control(address, timeout=1) as control:
            return control.request("status") and (data / f"{run}_raw_meg.bin").exists()

    try:
        opmd("service", "install", "--config", config)
        opmd("service", "install", "--config", config, "--record", data)
        manager = win32service.OpenSCManager(None, None, win32service.SC_MANAGER_CONNECT)
        service = win32service.OpenService(manager, "opmd", win32service.SERVICE_QUERY_CONFIG)
        assert win32service.QueryServiceConfig(service)[1] == win32service.SERVICE_AUTO_START
        service.Close()
        wait_for(lambda: is_recording("run-01"), 180)
        assert daemon_process(config).nice() == psutil.ABOVE_NORMAL_PRIORITY_CLASS
        daemon_process(config).kill()
        wait_for(lambda: is_recording("run-02"), 180)
    finally:
        assert "opmd-record and opmd" in opmd("service", "remove").stdout
    assert json.loads((data / "run-02_raw_meg.json").read_text(encoding="utf-8"))["SHA256"]
    log = "".join(path.read_text("utf-8") for path in sorted(tmp_path.glob("logs/opmd_*.log")))
    assert "Starting again in 5 s" in log and "it was asked to stop" in log.splitlines()[-2]
    assert "No service" in opmd("service", "remove").stdout
