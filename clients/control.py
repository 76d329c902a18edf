"""The client of a daemon's control socket, and its errors."""

import os
import socket
import threading
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import zmq

from ..core import wire
from ..core.address import DEFAULT_ADDRESS, Address
from ..core.errors import OpmdError
from ..core.keys import use_key

POLL_S = 0.1
"""Waits are cut into slices of this length, because Ctrl-C does not end one on Windows."""
_PROBE_S = 3.0
"""Windows takes two seconds to report a closed port."""


class DaemonTimeout(OpmdError, TimeoutError):
    """The error raised when no daemon answers in time.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    listening : bool
        See the attribute.

    Attributes
    ----------
    listening : bool
        False if the port is closed, which proves that the daemon and its history are gone.
    """

    def __init__(self, message: str, listening: bool = True) -> None:
        super().__init__(message)
        self.listening = listening


class Refused(OpmdError):
    """The error raised when the daemon refuses a request. Its text is the daemon's reason.

    Parameters
    ----------
    reply : dict
        See the attribute.

    Attributes
    ----------
    reply : dict
        The daemon's whole answer, with the reason under ``"error"``.
    """

    def __init__(self, reply: wire.Message) -> None:
        super().__init__(str(reply.get("error", "The daemon refused the request.")))
        self.reply = reply


class Control(AbstractContextManager["Control"]):
    """A request-reply client of a daemon or a relay. Threads may share it, and then take turns.

    It connects at the first request. Close it, or use it in ``with``.

    Parameters
    ----------
    address : str | None
        ``"HOST:PORT"``. By default ``OPMD_ADDRESS``, or else ``"127.0.0.1:5570"``.
    key : path-like | None
        A client's ``.key_secret`` file. By default ``OPMD_KEY``, or else none.
    timeout : float
        The seconds to wait for each reply.

    Attributes
    ----------
    address : Address
        The ``host`` and ``port`` of the control socket.
    key : pathlib.Path | None
        The key that is presented.
    timeout : float
        The seconds to wait for each reply. It may be changed.

    Raises
    ------
    OpmdError
        If the address is malformed.
    """

    def __init__(
        self,
        address: str | Address | None = None,
        key: str | Path | None = None,
        timeout: float = 5.0,
    ) -> None:
        self.address = Address.parse(address or os.environ.get("OPMD_ADDRESS") or DEFAULT_ADDRESS)
        key = key or os.environ.get("OPMD_KEY")
        self.key = Path(key).expanduser() if key else None
        self.timeout = timeout
        self._lock = threading.Lock()
        self._socket: zmq.Socket | None = None

    def request(self, op: str, **fields: Any) -> wire.Message:
        """Send one request, and wait for its reply.

        Parameters
        ----------
        op : str
            An operation of docs/protocol.md, such as ``"status"`` or ``"mark"``.
        **fields
            The operation's fields.

        Returns
        -------
        reply : dict
            The reply's map. Its second frame, if it has one, is under ``"payload"``.

        Raises
        ------
        Refused
            If the daemon answers with an error.
        DaemonTimeout
            If no reply comes within `timeout`. The request never reaches a later daemon.
        OpmdError
            If the fields cannot be encoded or are too long, or the key cannot be read.
        """
        try:
            message = wire.pack({**fields, "op": op})
        except (TypeError, ValueError, OverflowError) as error:
            raise OpmdError(f"The request cannot be sent: {error}. Change that value.") from error
        if len(message) > wire.MAX_REQUEST_BYTES:
            raise OpmdError(f"The request is over {wire.MAX_REQUEST_BYTES} bytes. Shorten it.")
        with self._lock:
            try:
                head, *rest = self._exchange(message)
            except BaseException:
                # The request goes with its socket, so that it cannot reach a later daemon.
                self.close()
                raise
        reply = wire.unpack(head)
        if not reply.get("ok"):
            raise Refused(reply)
        if rest:
            reply["payload"] = rest[0]
        return reply

    def connect(self, kind: int, address: Address) -> zmq.Socket:
        """Open a ZeroMQ socket that presents this client's key.

        Parameters
        ----------
        kind : int
            The socket's type, such as ``zmq.SUB``.
        address : Address
            `address` for requests, or ``address.data`` for the streams.

        Returns
        -------
        socket : zmq.Socket
            The connected socket, which the caller must close.
        """
        client = zmq.Context.instance().socket(kind)
        client.linger = 0
        client.immediate = kind == zmq.DEALER  # It must queue nothing for a later daemon.
        # Without probes, a daemon's machine that lost power would look connected for ever.
        client.tcp_keepalive, client.tcp_keepalive_idle, client.tcp_keepalive_intvl = 1, 5, 2
        try:
            if self.key:
                use_key(client, self.key)
            address.connect(client)
        except OpmdError:
            client.close()
            raise
        return client

    def close(self) -> None:
        """Close the socket. A later request opens a new one."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __exit__(self, *_: object) -> None:
        self.close()

    def _exchange(self, message: bytes) -> list[bytes]:
        if self._socket is None:
            self._socket = self.connect(zmq.REQ, self.address)
        # Slices are counted, not clock time, so a process that was suspended does not give up.
        waited_s = 0.0
        sent = False
        while waited_s < self.timeout:
            if self._socket.poll(round(POLL_S * 1000), zmq.POLLIN if sent else zmq.POLLOUT):
                if sent:
                    return self._socket.recv_multipart()
                self._socket.send(message)
                sent = True
            else:
                waited_s += POLL_S
        raise self._timed_out()

    def _timed_out(self) -> DaemonTimeout:
        silent = f"No daemon answered at {self.address} within {self.timeout:g} s."
        start = "Start one with `opmd serve`, or check the address."
        try:
            socket.create_connection((self.address.host, self.address.port), _PROBE_S).close()
        except (OSError, UnicodeError) as error:
            return DaemonTimeout(f"{silent} {start}", not isinstance(error, ConnectionRefusedError))
        suspect = f"that it admits the key {self.key}" if self.key else "whether it needs a --key"
        hint = f"The port is open, so it may still be starting. If not, check {suspect}."
        return DaemonTimeout(f"{silent} {hint}")
