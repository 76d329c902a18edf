"""A TCP connection whose every failure is a `PeerLost` that names the peer."""

import socket
import time

from .peer import PeerLost

_READ_BYTES = 1 << 18
# A long message gets more time than `timeout_s`, as on a link of this speed.
_SLOWEST_BYTES_PER_S = 1e6
# What has arrived is still read after a deadline, which may have passed while this process slept.
_LAST_LOOK_S = 0.01


class TcpConnection:
    """A client's connection to one port. Creating it connects."""

    def __init__(self, title: str, host: str, port: int, timeout_s: float) -> None:
        self._title, self._timeout_s = title, timeout_s
        try:
            self._socket = socket.create_connection((host, port), timeout_s)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError as error:
            raise PeerLost(
                f"{title} cannot be reached: {_cause(error)}. Check that it is running, and the "
                "host, the port and any firewall."
            ) from error

    def close(self) -> None:
        self._socket.close()

    def send(self, message: bytes) -> None:
        try:
            self._socket.settimeout(self._timeout_s)
            self._socket.sendall(message)
        except OSError as error:
            raise self._broken(_cause(error)) from error

    def receive(self, wait_s: float, at_most: int = _READ_BYTES) -> bytes:
        """The bytes that have arrived, or none after `wait_s`."""
        try:
            self._socket.settimeout(wait_s)
            received = self._socket.recv(at_most)
        except TimeoutError:
            return b""
        except OSError as error:
            raise self._broken(_cause(error)) from error
        if not received:
            raise self._broken("it was closed at the other end")
        return received

    def receive_exactly(self, size: int, extra_s: float = 0.0) -> bytes:
        """`extra_s` is time that the peer was asked to wait. Memory grows only as bytes arrive."""
        deadline = time.monotonic() + self._timeout_s + extra_s + size / _SLOWEST_BYTES_PER_S
        message = bytearray()
        while (missing := size - len(message)) > 0:
            wait_s = max(deadline - time.monotonic(), _LAST_LOOK_S)
            if not (part := self.receive(wait_s, min(missing, _READ_BYTES))):
                raise PeerLost(
                    f"{self._title} did not answer within {self._timeout_s:g} s. Check the "
                    "network, and that the port is right.",
                    "stall",
                )
            message += part
        return bytes(message)

    def _broken(self, cause: str) -> PeerLost:
        return PeerLost(f"{self._title} has lost its connection: {cause}.")


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).rstrip(".").lower()
