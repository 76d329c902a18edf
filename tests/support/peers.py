"""What the tests of the sources on the network share."""

import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from itertools import pairwise

import numpy as np

from opmd.core.spans import gaps
from opmd.drivers.factory import driver_for
from opmd.formats.readers import open_recording
from opmd.pipeline.config.schema import load_config
from support.commands import OPMD, wait_for


class Listener:
    """A port on loopback, which runs `serve(connection)` in a thread for each client."""

    def __init__(self, serve, port=0):
        self._serve = serve
        self._socket = socket.create_server(("127.0.0.1", port))
        self._socket.settimeout(0.05)
        self.port = self._socket.getsockname()[1]
        self.connections = []
        self.refusing = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def drop(self):
        while self.connections:
            with suppress(OSError):
                self.connections.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        self._closing.set()
        self._thread.join()
        self._socket.close()
        self.drop()

    def _accept(self):
        while not self._closing.is_set():
            with suppress(TimeoutError):
                connection, _ = self._socket.accept()
                if self.refusing:
                    connection.close()
                    continue
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connections.append(connection)
                threading.Thread(target=self._run, args=(connection,), daemon=True).start()

    def _run(self, connection):
        with connection, suppress(OSError):
            self._serve(connection)


def in_pieces(stream, cuts):
    """The bytes, split at each of `cuts`, which wrap round."""
    edges = sorted({0, len(stream), *(cut % (len(stream) + 1) for cut in cuts)})
    return [stream[start:stop] for start, stop in pairwise(edges)]


class Reading:
    """What an open driver has given so far."""

    def __init__(self, driver):
        self.driver, self.source = driver, driver.open()
        self.layout = self.source.layout
        self.blocks, self.events = [], []

    def until(self, condition):
        def met():
            while not condition():
                block = self.driver.read()
                self.events += block.events
                if not block.samples:
                    return False
                self.blocks.append(block)
            return True

        wait_for(met)
        return self

    def take(self, samples):
        """Read until there are so many in all."""
        return self.until(lambda: sum(block.samples for block in self.blocks) >= samples)

    def until_lost(self):
        count = len(self.of_kind("device", state="lost"))
        self.until(lambda: len(self.of_kind("device", state="lost")) > count)
        return self.of_kind("device", state="lost")[-1].fields

    def of_kind(self, kind, **fields):
        return [e for e in self.events if e.kind == kind and fields.items() <= e.fields.items()]

    @property
    def data(self):
        return np.hstack([block.data for block in self.blocks])

    @property
    def gaps(self):
        """The first index and the length of each."""
        return [(a.stop, b.first - a.stop) for a, b in pairwise(self.blocks) if b.first != a.stop]

    @property
    def markers(self):
        return [(event.sample, event.fields["text"]) for event in self.of_kind("marker")]


@contextmanager
def reading(source, **settings):
    config = load_config(options={"source": source, source: settings})
    with closing(driver_for(config)) as driver:
        yield Reading(driver)


@contextmanager
def recorded(served, folder):
    """Record a daemon from its start. On leaving, stop it, and wait for the files."""
    command = [OPMD, "record", "-o", folder, "--from-start", "--address", served.address]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as recorder:
        try:
            yield
            wait_for(lambda: served.request("status")["recorders"])
            assert served.stop() == 0, served.log
            recorder.wait(120)
        finally:
            recorder.kill()


def load_raw(folder):
    """The layout, the samples, the gaps as (first, stop), and the events of a recorded run."""
    with open_recording(folder / "run-01_raw_meg.bin") as raw:
        assert raw.first == 0
        return raw.layout, raw.read(0, raw.samples), gaps(raw.events), list(raw.events)
