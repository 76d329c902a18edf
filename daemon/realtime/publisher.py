"""The publisher of blocks, events and the status: the data socket, and the history behind it."""

import threading
import uuid
from collections.abc import Mapping
from typing import Any

import zmq

from ...core import wire
from ...core.block import Block
from ...core.events import Event
from ...core.wall_clock import wall_ns
from .clock import Clock
from .history import EventHistory, StreamHistory

_MORE = int(zmq.SNDMORE)


class Publisher:
    """The sending end of the data socket. It also keeps what it sends in the history.

    Any thread may publish, and none waits for a client: ZeroMQ drops what one cannot take.
    """

    def __init__(
        self, socket: zmq.Socket, rate: float, clock: Clock, streams: Mapping[str, StreamHistory]
    ) -> None:
        self.run_id = uuid.uuid4().hex[:16]
        self.rate = rate
        self.clock = clock
        self.streams = streams
        self.raw = streams["raw"].ring
        self.events = EventHistory()
        self._socket = socket
        self._lock = threading.Lock()

    def publish_block(self, stream: str, block: Block) -> None:
        block.time = self.clock.time_of(block.first)
        topic, header, payload = wire.encode_data(stream, block, self.run_id, self.rate)
        history, send = self.streams[stream], self._socket.send
        with self._lock:
            send(topic, _MORE)
            send(header, _MORE)
            send(payload)
            history.latency_s = (wall_ns() - block.acquired) / 1e9
            history.write(block)

    def publish_event(self, event: Event) -> None:
        with self._lock:
            frames = wire.encode_event(event, self.run_id, self.events.next_id)
            self.events.add(wire.unpack(frames[1]), self.raw.stop)
            self._socket.send_multipart(frames)

    def publish_status(self, status: Mapping[str, Any]) -> None:
        frames = wire.encode_status(status)
        with self._lock:
            self._socket.send_multipart(frames)

    def available(self, stream: str) -> dict[str, int]:
        """The range in the history. It includes every block that a client has received."""
        ring = self.streams[stream].ring
        with self._lock:
            return {"start": ring.start, "stop": ring.stop}

    def fetch(self, stream: str, first: int, samples: int) -> Block:
        block = self.streams[stream].read(first, samples)
        block.time = self.clock.time_of(block.first)
        return block

    def discard_incoming(self) -> None:
        """ZeroMQ keeps each subscription message until it is read."""
        for _ in range(1000):
            with self._lock:
                if not self._socket.poll(0):
                    return
                self._socket.recv()
