"""A real daemon, on free ports."""

import os
import random
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from opmd.cli.child import ChildProcess
from opmd.clients.control import Control, DaemonTimeout
from support.commands import OPMD, wait_for


def free_address():
    """Two adjacent ports, below those that the system hands out for outgoing connections."""
    while True:
        port = random.SystemRandom().randrange(15000, 32000, 2)
        try:
            with ExitStack() as stack:
                for number in (port, port + 1):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", number))
        except OSError:
            continue
        return f"127.0.0.1:{port}"


@dataclass
class Daemon:
    address: str
    process: subprocess.Popen
    control: Control
    log_path: Path

    @property
    def log(self):
        return self.log_path.read_text(encoding="utf-8")

    def request(self, op, **fields):
        return self.control.request(op, **fields)

    def stop(self):
        """Stop it as a service manager would, and return its exit status."""
        self.process.terminate()
        return self.process.wait(60)


@contextmanager
def daemon(*arguments, address=None, key=None, env=None):
    """Run `opmd serve ARGUMENTS`, from when it answers. `env` adds to the environment.

    It takes up no earlier daemon's state, unless `env` gives both the same `XDG_STATE_HOME`.
    """
    address = address or free_address()
    # On Windows the workers of a killed daemon hold its log a moment longer.
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder, Control(address, key, timeout=0.5) as control:
        log_path = Path(folder) / "daemon.log"
        with log_path.open("wb") as log:
            command = [OPMD, "serve", *map(str, arguments), "--address", address]
            env = os.environ | {"XDG_STATE_HOME": folder} | (env or {})
            process = ChildProcess(command, stderr=log, env=env)
        running = Daemon(address, process, control, log_path)

        def answers():
            try:
                return control.request("status")
            except DaemonTimeout:
                assert process.poll() is None, running.log

        try:
            wait_for(answers, timeout=120)
            control.timeout = 30
            yield running
        finally:
            process.kill()
            process.wait()
        assert "Traceback" not in running.log, running.log
