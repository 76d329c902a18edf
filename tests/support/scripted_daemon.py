"""A peer on real sockets whose every message a test decides, so that it can lose chosen ones."""

import threading

import numpy as np
import zmq

from opmd.core import wire
from opmd.core.address import Address
from opmd.core.block import Block
from opmd.core.events import Event
from opmd.core.layout import Channel, Layout
from opmd.core.ring import Overrun, Ring

RATE = 100.0
START_NS = 1_700_000_000 * 10**9
LAYOUT = Layout((Channel("CH1"), Channel("CH12"), Channel("T", "trigger", "V")))


def samples(first, stop):
    """What every stream holds: each value tells its own index and row."""
    return ((np.arange(first, stop) + 1) * np.array([[1e-15], [-1e-15], [1]])).astype(np.float32)


def time_of(sample):
    return START_NS + round(sample / RATE * 1e9)


class ScriptedDaemon:
    def __init__(self, history=1000):
        self._history = history
        self._context = zmq.Context()
        self._context.linger = 0
        self._control = self._context.socket(zmq.ROUTER)
        self._data = self._context.socket(zmq.XPUB)
        self._data.xpub_verbose = True
        self._data.sndhwm = 0
        while True:
            port = self._control.bind_to_random_port("tcp://127.0.0.1", 20000, 32000)
            try:
                self._data.bind(f"tcp://127.0.0.1:{port + 1}")
                break
            except zmq.ZMQError:
                self._control.unbind(f"tcp://127.0.0.1:{port}")
        self.address = Address("127.0.0.1", port)
        self.requests = []
        self._runs = 0
        self.restart()
        self.responsive = threading.Event()
        self.responsive.set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._closing.set()
        self._thread.join()
        self._context.destroy()

    def restart(self):
        self._runs += 1
        self.rings = {name: Ring(len(LAYOUT), self._history) for name in wire.STREAMS}
        self.events, self.oldest_event, self.bad, self.state = [], 0, [], "running"
        self.reason, self.limit_changes = None, []
        self.run = f"run{self._runs}"

    def await_subscribers(self, count=1):
        """A subscriber asks for `status` last."""
        while count:
            assert self._data.poll(60_000)
            count -= self._data.recv() == b"\x01status"

    def send(self, first, stop, streams=wire.STREAMS, drop=False):
        block = Block(samples(first, stop), first, time=time_of(first))
        for name in streams:
            if first >= self.rings[name].stop:
                self.rings[name].write(block)
            if not drop:
                self._data.send_multipart(wire.encode_data(name, block, self.run, RATE))

    def event(self, sample, kind, drop=False, **fields):
        frames = wire.encode_event(Event(sample, kind, fields), self.run, len(self.events))
        self.events.append(wire.unpack(frames[1]))
        if not drop:
            self._data.send_multipart(frames)

    def beat(self, state="running"):
        self.state = state
        self._data.send_multipart(wire.encode_status(self._status()))

    def _status(self):
        return {
            "run": self.run,
            "state": self.state,
            "reason": self.reason,
            "rate": RATE,
            "sample": self.rings["raw"].stop,
            "streams": {n: {"start": r.start, "stop": r.stop} for n, r in self.rings.items()},
            "events": len(self.events),
            "bad": self.bad,
            "health": [],
            "aside": {},
            "calibrating": None,
        }

    def _serve(self):
        while not self._closing.is_set():
            if self.responsive.wait(0.02) and self._control.poll(20):
                envelope, body = wire.split_envelope(self._control.recv_multipart())
                request = wire.decode_request(body)
                reply = self._answer(request)
                self.requests.append(request)
                self._control.send_multipart(envelope + reply)

    def _answer(self, request):
        match request["op"]:
            case "status":
                return wire.encode_reply(self._status())
            case "describe":
                stream = {**LAYOUT.to_map(), "rate": RATE, "delay": 0.0, "chain": []}
                rest = {"config": "", "source": {}, "version": "0", "line_hz": None}
                rest["limit_changes"] = self.limit_changes
                streams = dict.fromkeys(wire.STREAMS, stream)
                return wire.encode_reply({"run": self.run, "streams": streams, **rest})
            case "events":
                past = list(self.events)
                found = [
                    event
                    for event in past[max(request["since"], self.oldest_event) :]
                    if 0 <= event["sample"] - request.get("first", 0) < request.get("samples", 1e99)
                    and event["kind"] == request.get("kind", event["kind"])
                ]
                more = len(found) > 2  # Short pages, so that clients have to turn them.
                after = found[2]["id"] if more else len(past)
                page = {"events": found[:2], "more": more, "next": after}
                return wire.encode_reply({"run": self.run, **page})
            case "fetch":
                ring = self.rings[request["stream"]]
                available = {"run": self.run, "start": ring.start, "stop": ring.stop}
                try:
                    block = ring.read(request["first"], request["samples"])
                except Overrun as error:
                    return wire.encode_error(str(error), **available)
                block.time = time_of(block.first)
                header = wire.block_header(block, self.run, RATE)
                return wire.encode_reply(header | available, wire.block_payload(block))
        return wire.encode_error("No such op.", run=self.run)
