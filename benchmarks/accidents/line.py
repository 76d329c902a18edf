"""A TCP line between a client and the daemon, which can be cut."""

import socket
import threading
from contextlib import suppress

from opmd.core.address import Address


class Line:
    """A proxy of both ports of a daemon."""

    def __init__(self, near: str, far: str) -> None:
        self.up = True
        self._open: set[socket.socket] = set()
        start, end = Address.parse(near), Address.parse(far)
        self._listeners = []
        for here, there in ((start, end), (start.data, end.data)):
            listener = socket.create_server((here.host, here.port))
            self._listeners.append(listener)
            threading.Thread(target=self._accept, args=(listener, there), daemon=True).start()

    def cut(self) -> None:
        """Drop every connection, with what is on its way, and any new one until `up` is set."""
        self.up = False
        for connection in self._open.copy():
            _shut(connection)

    def close(self) -> None:
        self.cut()
        for listener in self._listeners:
            _shut(listener)
            listener.close()

    def _accept(self, listener: socket.socket, there: Address) -> None:
        with suppress(OSError):
            while True:
                client = listener.accept()[0]
                threading.Thread(target=self._join, args=(client, there), daemon=True).start()

    def _join(self, client: socket.socket, there: Address) -> None:
        with suppress(OSError), client, socket.create_connection((there.host, there.port)) as far:
            self._open.update((client, far))
            if self.up:
                back = threading.Thread(target=_carry, args=(far, client), daemon=True)
                back.start()
                _carry(client, far)
                back.join()
            self._open.difference_update((client, far))


def _carry(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while content := source.recv(2**16):
            sink.sendall(content)
    _shut(source)
    _shut(sink)


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
