"""A recorder in this process, on a scripted daemon."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from opmd.clients import Control
from opmd.clients.recorder import RecordingPlan, record
from opmd.formats.tables.events import read_events
from support.commands import wait_for
from support.scripted_daemon import ScriptedDaemon


class Bench:
    def __init__(self, peer, folder, threads):
        self.peer, self.folder, self._threads = peer, folder, threads
        self.stop = threading.Event()

    def start(self, timeout=5, **options):
        plan, control = (
            RecordingPlan(self.folder, **options),
            Control(self.peer.address, None, timeout),
        )
        result = self._threads.submit(lambda: list(record(plan, control, self.stop)))
        self.peer.await_subscribers(len(plan.streams))
        return result

    def stored(self, name):
        path = self.folder / f"{name}_meg.bin"
        values = np.fromfile(path, ">f4") if path.exists() else np.empty(0)
        return values[: len(values) // 3 * 3].reshape(-1, 3).T

    def await_length(self, name, length):
        wait_for(lambda: self.stored(name).shape[1] == length)

    def problems(self):
        return [request["problem"] for request in self.peer.requests if "problem" in request]

    def sidecar(self, name):
        return json.loads((self.folder / f"{name}_meg.json").read_text(encoding="utf-8"))

    def events(self, kind, run="run-01"):
        return [e for e in read_events(self.folder / f"{run}_events.tsv") if e.kind == kind]


@pytest.fixture
def bench(tmp_path):
    with ScriptedDaemon() as peer, ThreadPoolExecutor() as threads:
        bench = Bench(peer, tmp_path / "data", threads)
        bench.folder.mkdir()
        yield bench
        bench.stop.set()
