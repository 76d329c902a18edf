"""The network address of a daemon or a relay: control on a port, and data on the next."""

import ipaddress
import re
import socket
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .errors import ConfigError, OpmdError

if TYPE_CHECKING:
    # Every command imports this module, and most of them open no socket.
    import zmq

DEFAULT_ADDRESS = "127.0.0.1:5570"

_FORM = re.compile(r"(?:tcp://)?(\*|[\w.-]+|\[[0-9a-f:.]+\]):(\d{1,5})", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """A host and a TCP port, to which a ZeroMQ socket binds or connects."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: "str | Address") -> "Address":
        if isinstance(text, Address):
            return text
        match = _FORM.fullmatch(text.strip())
        if not match or not 0 < int(match[2]) < 65535:
            raise ConfigError(
                f"{text!r} is not an address. Write HOST:PORT with a port from 1 to 65534, "
                f"as in {DEFAULT_ADDRESS}."
            )
        return cls(match[1].strip("[]"), int(match[2]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        """True only where the text proves it: a name could come to mean another interface."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    @property
    def data(self) -> "Address":
        """The address of the data socket that goes with this control socket."""
        return Address(self.host, self.port + 1)

    def connect(self, client: "zmq.Socket") -> None:
        import zmq

        # An address that means "every interface" to a server means "this machine" to a client.
        host = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        client.ipv6 = self.is_ipv6
        try:
            client.connect(f"tcp://{Address(host, self.port)}")
        except zmq.ZMQError as error:
            raise ConfigError(f"Cannot connect to {self}: {error.strerror}. Check it.") from error

    def bind(self, server: "zmq.Socket") -> None:
        import zmq

        server.ipv6 = self.is_ipv6
        try:
            server.bind(f"tcp://{Address(self._interface(), self.port)}")
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise OpmdError(
                    f"Port {self.port} on {self.host} is in use, perhaps by another opmd. Stop "
                    "that, or choose another address; opmd takes a port and the one after it."
                ) from error
            raise ConfigError(
                f"Cannot listen on {self}: {error.strerror}. Choose an address of this machine."
            ) from error

    def _interface(self) -> str:
        """ZeroMQ binds to a numeric address or an interface's name, but not to a host's name."""
        if self.host.lower() == "localhost":
            return "127.0.0.1"
        if self.host == "*" or self.is_ipv6:
            return self.host
        try:
            return socket.gethostbyname(self.host)
        except (OSError, UnicodeError):
            return self.host
