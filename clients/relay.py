"""The relay: a proxy of the daemon on another machine, whose clients cost the daemon nothing."""

import logging
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq

from ..core import wire
from ..core.address import Address
from ..core.errors import ConfigError, OpmdError
from ..core.keys import Gate, Speaker, require_keys, require_role
from .control import POLL_S, Control
from .waiting import first_status

log = logging.getLogger(__name__)

_QUEUED_REPLIES = 32
"""For each client. It bounds what one that never reads can cost."""


def relay(
    upstream: Control, listen: Address, keys: Path | None, insecure: bool, stop: threading.Event
) -> None:
    """Serve the daemon's streams and control at `listen`, until `stop` is set."""
    require_keys(listen, keys, insecure, "pass --keys; or pass --insecure on a network you trust")
    if listen == upstream.address:
        raise ConfigError(f"{listen} is the daemon's own address. Give --listen another.")
    if first_status(upstream, stop) is None:
        return
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        context.linger = 0
        gate = Gate(context, keys)
        stack.callback(gate.close)
        clients = stack.enter_context(context.socket(zmq.ROUTER))
        clients.maxmsgsize, clients.sndhwm = wire.MAX_FRAME_BYTES, _QUEUED_REPLIES
        subscribers = stack.enter_context(context.socket(zmq.XPUB))
        subscribers.maxmsgsize = wire.MAX_SUBSCRIPTION_BYTES
        for socket, address in ((clients, listen), (subscribers, listen.data)):
            gate.protect(socket)
            address.bind(socket)
        daemon = stack.enter_context(upstream.connect(zmq.DEALER, upstream.address))
        daemon.sndtimeo = round(1000 * POLL_S)
        streams = stack.enter_context(upstream.connect(zmq.XSUB, upstream.address.data))
        proxy = _start_proxy(stack, context, streams, subscribers)

        # The daemon sees only the relay's key, which a client without a key must not borrow.
        anonymous = keys is None and upstream.key is not None
        note = " Its clients have no keys, so they are read-only." if anonymous else ""
        log.info("Relaying %s at %s.%s", upstream.address, listen, note)
        while not stop.is_set():
            if not proxy.is_alive():
                raise OpmdError("The relay's streams have failed. Start it again.")
            ready = zmq.select([clients, daemon], [], [], POLL_S)[0]
            if clients in ready:
                frames = clients.recv_multipart(copy=False)
                speaker = Speaker("read-only") if anonymous else gate.speaker(frames[-1])
                _pass_request([frame.bytes for frame in frames], speaker, clients, daemon)
            if daemon in ready:
                _pass_reply(daemon.recv_multipart(), clients)


def _start_proxy(
    stack: ExitStack, context: zmq.Context, streams: zmq.Socket, subscribers: zmq.Socket
) -> threading.Thread:
    """Start the thread of the streams. They pass through libzmq alone, and never touch Python."""
    steer, steered = (stack.enter_context(context.socket(zmq.PAIR)) for _ in range(2))
    steered.bind("inproc://steer")
    steer.connect("inproc://steer")
    proxy = threading.Thread(target=zmq.proxy_steerable, args=(streams, subscribers, None, steered))
    proxy.start()
    stack.callback(proxy.join)
    stack.callback(steer.send, b"TERMINATE")
    return proxy


def _pass_request(
    frames: list[bytes], speaker: Speaker, clients: zmq.Socket, daemon: zmq.Socket
) -> None:
    """Forward a request if the client's role allows it, which `zmq.proxy` could not check."""
    envelope, body = wire.split_envelope(frames)
    request: wire.Message = {}
    try:
        request = wire.decode_request(body)
        require_role(speaker.role, request)
    except OpmdError as error:
        tag = {"tag": request["tag"]} if isinstance(request.get("tag"), int | str) else {}
        clients.send_multipart([*envelope, *wire.encode_error(str(error), **tag)])
        return
    # The daemon returns the envelope, so a first frame can say what to do with the reply.
    demote = speaker.role != "operator" and request["op"] == "describe"
    # With no daemon the request is dropped: its client times out, and no later daemon obeys it.
    with suppress(zmq.Again):
        action = b"demote" if demote else b"pass"
        daemon.send_multipart([action, speaker.envelope_frame(), *envelope, *body])


def _pass_reply(frames: list[bytes], clients: zmq.Socket) -> None:
    action, _, *frames = frames
    if action == b"demote":
        frames[-1] = wire.pack({**wire.unpack(frames[-1]), "operator": False})
    clients.send_multipart(frames)
