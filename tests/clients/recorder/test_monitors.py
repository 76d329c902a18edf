import socket
import sys
import threading
import time

import pytest

from opmd.clients.recorder import monitors
from opmd.clients.recorder.run_writer import RunWriter
from support.commands import wait_for


@pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")
@pytest.mark.parametrize("method", ["write", "sync"])
def test_a_disk_that_hangs_raises_an_alarm_and_starves_the_watchdog(
    bench, monkeypatch, tmp_path, method
):
    original, gate, ahead_s = getattr(RunWriter, method), threading.Event(), [0.0]
    waiting = threading.Event()

    def gated(*arguments):
        if not gate.is_set():
            waiting.set()
            gate.wait()
        return original(*arguments)

    class Clock:
        monotonic = staticmethod(lambda: time.monotonic() + ahead_s[0])

    monkeypatch.setattr(RunWriter, method, gated)
    monkeypatch.setattr(monitors, "time", Clock)
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    monkeypatch.setenv("WATCHDOG_USEC", "1000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "n"))
        systemd.settimeout(60)
        result = bench.start(seconds=1)
        try:
            assert systemd.recv(999) == b"READY=1"
            wait_for(lambda: systemd.recv(999) == b"WATCHDOG=1")
            bench.peer.send(0, 50)
            assert waiting.wait(60)
            ahead_s[0] = monitors.DISK_LIMIT_S + 1
            wait_for(lambda: any("disk hangs" in text for text in bench.problems()))
            systemd.settimeout(1)
            with pytest.raises(TimeoutError):
                for _ in range(20):
                    systemd.recv(999)
        finally:
            gate.set()
        systemd.settimeout(60)
        assert systemd.recv(999) == b"WATCHDOG=1"
        bench.peer.send(50, 100)
        assert result.result(60)[0].lost == 0
