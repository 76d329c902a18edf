"""The daemon's two sockets."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from ...core import wire
from ...core.address import Address
from ...core.keys import Gate, Role

Handler = Callable[[list[bytes], Role | None, tuple[str, ...]], list[bytes]]

# Messages queued for a stalled subscriber: 5 s of two streams in blocks of 10 ms.
_DATA_BACKLOG = 1000
_CONTROL_BACKLOG = 8
_FULL_QUEUE_MS = 50
_LINGER_MS = 1000


class Sockets:
    """The control socket (ROUTER) and the data socket (XPUB).

    Both are bound at once, so that a port in use is found before anything else is started.
    """

    def __init__(self, address: Address, keys: Path | None) -> None:
        self.subscribers = 0
        self._stalled: set[bytes] = set()
        with contextlib.ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            self._gate = Gate(context, keys)
            stack.callback(self._gate.close)
            self._control = stack.enter_context(context.socket(zmq.ROUTER))
            self._control.router_mandatory = True
            self._control.sndtimeo = _FULL_QUEUE_MS
            self._listen(self._control, address, _CONTROL_BACKLOG, wire.MAX_FRAME_BYTES)
            self.data = stack.enter_context(context.socket(zmq.XPUB))
            self._monitor = stack.enter_context(
                self.data.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
            )
            # An event that nobody reads would block ZeroMQ's own thread, and with it the exit.
            stack.callback(self.data.monitor, None, 0)
            self._listen(self.data, address.data, _DATA_BACKLOG, wire.MAX_SUBSCRIPTION_BYTES)
            self.close = stack.pop_all().close
        self._poller = zmq.Poller()
        for socket in (self._control, self._monitor):
            self._poller.register(socket, zmq.POLLIN)

    def _listen(self, socket: zmq.Socket, address: Address, backlog: int, frame_bytes: int) -> None:
        socket.hwm, socket.maxmsgsize, socket.linger = backlog, frame_bytes, _LINGER_MS
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60
        self._gate.protect(socket)
        address.bind(socket)

    def answer(self, handle: Handler, wait_s: float) -> None:
        """Wait for one request, and reply to it."""
        ready = dict(self._poller.poll(round(wait_s * 1000)))
        while self._monitor in ready and self._monitor.poll(0):
            joined = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_ACCEPTED
            self.subscribers += 1 if joined else -1
        if self._control in ready:
            frames = self._control.recv_multipart(copy=False)
            envelope, body = wire.split_envelope([frame.bytes for frame in frames])
            speaker = self._gate.speaker(frames[-1]).through(envelope)
            self._reply(envelope, handle(body, *speaker))

    def _reply(self, envelope: list[bytes], reply: list[bytes]) -> None:
        """A client that does not read its replies is waited for once, and then loses them."""
        client = envelope[0]
        flags = zmq.DONTWAIT if client in self._stalled else 0
        try:
            self._control.send_multipart([*envelope, *reply], flags, copy=False)
            self._stalled.discard(client)
        except zmq.Again:
            if len(self._stalled) > 1000:
                self._stalled.clear()
            self._stalled.add(client)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
