"""The viewer's threads outlast their own faults, and follow the daemon's chain."""

from opmd.clients import Control
from opmd.clients.viewer.buffers import RunBuffers
from opmd.clients.viewer.connection import DaemonConnection
from opmd.clients.viewer.handlers import RpcHandlers
from opmd.clients.viewer.launcher import RecorderLauncher
from support.commands import wait_for
from support.daemon import daemon
from support.scripted_daemon import ScriptedDaemon


def fail(*_):
    raise KeyError("odd")


def test_a_fault_in_reading_the_status_is_shown_and_outlasted(monkeypatch, caplog):
    monkeypatch.setattr(RunBuffers, "__init__", fail)
    with ScriptedDaemon() as peer, DaemonConnection(Control(peer.address)) as connection:
        assert "cannot read" in wait_for(lambda: connection.error)
        monkeypatch.undo()
        wait_for(lambda: connection.status and not connection.error)
    assert caplog.text.count("KeyError: 'odd'") == 1


def test_a_stream_goes_on_after_a_fault(monkeypatch, caplog):
    monkeypatch.setattr(RunBuffers, "process", fail)
    with ScriptedDaemon() as peer:
        peer.send(0, 10)
        with DaemonConnection(Control(peer.address)) as connection:
            wait_for(lambda: "The stream raw broke off" in caplog.text)
            monkeypatch.undo()
            wait_for(lambda: connection.buffers.rings["raw"].stop == 10)


def test_the_stages_listed_follow_a_calibration(tmp_path):
    with (
        daemon("--simulate", "paper", "--set", "simulate.scene=empty") as served,
        Control(served.address) as control,
        DaemonConnection(control) as connection,
    ):
        handlers = RpcHandlers(control, connection, RecorderLauncher(control, tmp_path))
        assert wait_for(lambda: handlers.state()["stages"]) == ["filter", "fsssc"]
        control.request("calibrate", seconds=10)
        calibrated = ["filter", "gradiometer (within fsssc)", "fsssc"]
        wait_for(lambda: handlers.state()["stages"] == calibrated)
