"""The local driver, on a stand-in for NI's C library."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

import support
from opmd.drivers.ni import NiDriver, NiSettings
from opmd.drivers.quspin import QuspinSettings
from support.commands import wait_for
from support.daemon import daemon
from support.ni_driver import Acquisition

CHANNELS = [{"input": "m/ai0"}, {"input": "m/ai1"}]


@pytest.fixture
def library(tmp_path, monkeypatch):
    """Puts the stand-in where new processes find it."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("building the stand-in for NI's library needs Linux and a C compiler")
    source = Path(support.__file__).with_name("libnidaqmx.c")
    build = ["cc", "-shared", "-fPIC", "-Wl,-soname,libnidaqmx.so", "-o", "libnidaqmx.so", source]
    subprocess.run(build, cwd=tmp_path, check=True)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))


def holders(pid):
    """Of a process and its descendants, those that have loaded the library."""
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return [
        process
        for process in family
        if any("libnidaqmx" in region.path for region in process.memory_maps())
    ]


def test_the_library_gets_arrays_that_it_accepts_and_short_reads_are_kept(library, capfd):
    with closing(NiDriver(NiSettings(channels=CHANNELS), 0.01, QuspinSettings())) as driver:
        volts = Acquisition(driver).acquire(40).T * 2.7e9
    np.testing.assert_allclose(volts[0], [0.1, 0.2], atol=1e-4)
    np.testing.assert_allclose(np.diff(volts, axis=0), 5e-6, rtol=1e-6)
    assert capfd.readouterr().err.count("task cleared") == 1
    assert not holders(os.getpid())


def test_a_crash_or_a_hang_in_the_library_costs_a_gap(library):
    settings = NiSettings(channels=CHANNELS, timeout_s=2)
    with closing(NiDriver(settings, 0.01, QuspinSettings())) as driver:
        run = Acquisition(driver)
        for count, fault in enumerate((psutil.Process.kill, psutil.Process.suspend), start=1):
            run.acquire(20)
            (holder,) = holders(os.getpid())
            fault(holder)
            run.until(lambda count=count: len(run.events("device", state="connected")) == count)
            assert not holder.is_running()
        run.acquire(20)
    assert [e.fields["reason"] for e in run.events("device", state="lost")] == ["device", "stall"]
    assert np.count_nonzero(np.diff(run.index) > 1) == 2


def test_only_a_process_without_children_loads_it_and_that_ends_with_the_daemon(library, tmp_path):
    config = tmp_path / "lab.toml"
    config.write_text('stages = ["filter"]\n[ni]\nchannels = [{ input = "m/ai0" }]\n', "utf-8")
    with daemon("--config", config) as running:
        (holder,) = holders(running.process.pid)
        assert holder.ppid() == running.process.pid and not holder.children()
        running.process.kill()
        wait_for(lambda: not holder.is_running() or holder.status() == psutil.STATUS_ZOMBIE)
