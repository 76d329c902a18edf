import logging
import os
import socket
import sys

import pytest

from opmd.core.systemd import Notifier, log_to_journal

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd runs on Linux only")


@pytest.mark.parametrize(("owner", "fed"), [(os.getpid, [b"WATCHDOG=1"]), (os.getppid, [])])
def test_only_the_watched_process_feeds_the_watchdog_and_not_at_every_call(monkeypatch, owner, fed):
    name = f"opmd-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    monkeypatch.setenv("WATCHDOG_PID", str(owner()))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        notifier = Notifier()
        notifier.ready("A name with\nREADY=0 in it")
        notifier.alive()
        notifier.alive()
        notifier.stopping()
        heard = list(iter(lambda: listener.recv(1000), b"STOPPING=1"))
    assert heard == [b"READY=1", b"STATUS=A name with READY=0 in it", *fed]


def test_each_line_for_the_journal_carries_its_priority(monkeypatch, tmp_path):
    path = tmp_path / "journal"
    with path.open("w", encoding="utf-8") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(logging.getLogger(), "handlers", [logging.StreamHandler(stream)])
        monkeypatch.setenv("JOURNAL_STREAM", "1:1")
        assert not log_to_journal()
        monkeypatch.setenv("JOURNAL_STREAM", f"{path.stat().st_dev}:{path.stat().st_ino}")
        assert log_to_journal()
        logging.getLogger("opmd").warning("one\ntwo")
    assert path.read_text(encoding="utf-8") == "<4>one\n<4>two\n"
