"""The daemon's runtime in this process, stepped by the test."""

import queue
import threading
import time
from contextlib import contextmanager

import numpy as np
import zmq

from opmd.core import wire
from opmd.core.block import Block
from opmd.daemon.realtime.runtime import Runtime, Workers
from opmd.daemon.server.handlers import RequestHandlers
from opmd.daemon.server.status import StatusReporter
from opmd.drivers.base import Driver, SourceInfo
from opmd.drivers.simulator import Simulation
from opmd.pipeline.config.schema import load_config
from support.commands import wait_for


class SteppedDriver(Driver):
    """Delivers the simulator's samples when it is told to."""

    def __init__(self, settings):
        self.simulation = Simulation(settings)
        self.blocks = queue.SimpleQueue()
        self.position = 0

    def open(self):
        return SourceInfo(
            self.simulation.layout, self.simulation.rate, details={"driver": "stepped"}
        )

    def deliver(self, samples, events=()):
        data = self.simulation.next(samples).data
        self.blocks.put(Block(data, self.position, events=tuple(events)))
        self.position += samples

    def lose(self, samples):
        self.simulation.next(samples)
        self.position += samples

    def read(self):
        return self.blocks.get()


class GatedWorker:
    """Holds a job in this process. The test can hold it up, or make its steps fail."""

    def __init__(self):
        self.gate = threading.Event()
        self.gate.set()
        self.failures = 0

    def build(self, factory, *arguments):
        self._make = lambda: factory(*arguments)
        self.restart()

    def restart(self):
        self._job = self._make()

    def call(self, method, *arguments):
        self.gate.wait()
        if method.__name__ == "process" and self.failures:
            self.failures -= 1
            raise ArithmeticError("a fault in a stage")
        return method(self._job, *arguments)

    def close(self):
        pass


class Bench:
    def __init__(self, sets, calibration, socket):
        self.config = load_config(sets=["simulate.rig=paper", *sets])
        self.driver = SteppedDriver(self.config.simulate)
        self.cleaner, self.learner = GatedWorker(), GatedWorker()
        self.runtime = Runtime(
            self.config, calibration, self.driver, socket, Workers(self.cleaner, self.learner)
        )
        self.controller = RequestHandlers(self.runtime, StatusReporter(self.runtime, lambda: 0))

    def ask(self, op, role="operator", **fields):
        head, *payload = self.controller.handle([wire.pack({"op": op, **fields})], role)
        return wire.unpack(head) | ({"payload": payload[0]} if payload else {})

    def feed(self, samples, size=50, without=()):
        """Deliver block by block, and wait after each for all consumers but those named."""
        consumers = [
            consumer for consumer in self.runtime.consumers if consumer.name not in without
        ]
        for _ in range(samples // size):
            self.driver.deliver(size)
            stop = self.driver.position
            while any(consumer.position <= stop - consumer.hop for consumer in consumers):
                time.sleep(0.001)

    def finish(self):
        for worker in (self.cleaner, self.learner):
            worker.gate.set()
        self.driver.blocks.put(None)
        wait_for(lambda: not self.runtime.acquisition.thread.is_alive())
        self.runtime.drain(lambda: time.sleep(0.002) is None)

    def blocks(self, stream):
        available = self.runtime.publisher.available(stream)
        first, blocks = available["start"], []
        while first < available["stop"]:
            reply = self.ask("fetch", stream=stream, first=first, samples=10_000)
            blocks.append(wire.decode_block(reply, reply["payload"]))
            first = blocks[-1].stop
        return blocks

    def events(self, kind):
        return self.ask("events", kind=kind)["events"]


@contextmanager
def bench(*sets, calibration=None):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        running = Bench(sets, calibration, socket)
        running.runtime.start()
        try:
            yield running
        finally:
            running.finish()


def joined(blocks):
    """The indices and the samples of a stream, with its gaps closed."""
    blocks = list(blocks)
    indices = np.concatenate([np.arange(block.first, block.stop) for block in blocks])
    return indices, np.hstack([block.data for block in blocks])


def assert_same_stream(one, other):
    """To within the rounding of float32, and far below any sensor's noise."""
    (indices, data), (other_indices, other_data) = joined(one), joined(other)
    np.testing.assert_array_equal(indices, other_indices)
    np.testing.assert_allclose(data, other_data, rtol=1e-5, atol=1e-16)
