"""CURVE keys, and what each role may do.

A folder of keys holds ZeroMQ certificates, which `zmq.auth.load_certificate` reads too:

    server.key_secret, server.key       the daemon's pair
    operator/NAME.key, read-only/…      public keys of the clients that may connect, by role
    NAME.key_secret                     all that the client NAME needs; the daemon never reads it
"""

import os
import re
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import zmq
from zmq.utils import z85

from .address import Address
from .errors import ConfigError, OpmdError, suggest

Role = Literal["operator", "read-only"]
ROLES: tuple[Role, ...] = get_args(Role)

READ_OPS = frozenset(
    {"describe", "status", "events", "fetch", "removing", "calibration", "model", "recording"}
)
"""All that a read-only key may ask, but for the status of `sensors`."""

_FIELD = re.compile(rb'^\s*([\w-]+-key)\s*=\s*"(.{40})"\s*$', re.MULTILINE)
_REREAD_S = 1.0
_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
_POLL_MS = 100
_ON_BEHALF = re.compile(rb"for (operator|read-only) (.{0,40})", re.DOTALL)


class Speaker(NamedTuple):
    """The sender of a request."""

    role: Role | None
    keys: tuple[str, ...] = ()
    """The public key of the connection, then that of each relay's client on the way."""

    def envelope_frame(self) -> bytes:
        """The frame with which a relay says for whom it asks."""
        return f"for {self.role} {''.join(self.keys)}".encode()

    def through(self, envelope: Sequence[bytes]) -> "Speaker":
        """The client behind any relays. It has no more rights than any of them."""
        role, keys = self
        for match in filter(None, map(_ON_BEHALF.fullmatch, envelope)):
            role = role and ("read-only" if match[1] != b"operator" else role)
            keys += (match[2].decode("latin-1"),)
        return Speaker(role, keys)


def require_role(role: Role | None, request: Mapping[str, Any]) -> None:
    """Refuse a request that the role may not make. None is the role of a revoked key."""
    op = request["op"]
    reads = op in READ_OPS or (op == "sensors" and request.get("action", "status") == "status")
    if role is None:
        raise OpmdError("This key has been revoked. Ask for a new one.")
    if role != "operator" and not reads:
        raise OpmdError(f"A read-only client may not ask for {op[:40]!r}. Use an operator's key.")


def require_keys(address: Address, keys: Path | None, insecure: bool, remedy: str) -> None:
    """Refuse to listen beyond loopback with neither keys nor an explicit opt-out."""
    if keys is None and not insecure and not address.is_loopback:
        raise ConfigError(
            f"Other machines can reach {address}, so it needs keys. Make them with `opmd keys`, "
            f"and {remedy}."
        )


def update_folder(
    folder: Path,
    operators: Sequence[str] = (),
    readers: Sequence[str] = (),
    revoked: Sequence[str] = (),
) -> dict[str, Role]:
    """Revoke keys, then add keys, or do nothing if any name is at fault. Return the clients."""
    new = not (folder / "server.key_secret").exists()
    if new and not (operators or readers):
        operators, readers = ["operator"], ["reader"]
    known = clients(folder)
    for name in revoked:
        if name not in known:
            offer = suggest(name, known) if known else "Check the folder."
            raise OpmdError(f"{folder} has no key called {name!r}. {offer}")
    taken = {name.lower() for name in known if name not in revoked} | {"server"}
    for name in (*operators, *readers):
        if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name, re.ASCII):
            raise ConfigError(f"{name!r} cannot name a key. Use letters, digits, - and _.")
        if name.lower() in taken or (
            name not in revoked and (folder / f"{name}.key_secret").exists()
        ):
            raise OpmdError(f"The name {name} is taken in {folder}. Choose another, or revoke it.")
        taken.add(name.lower())
    if new:
        create_server(folder)
    for name in revoked:
        for path in (f"{name}.key_secret", *(f"{role}/{name}.key" for role in ROLES)):
            (folder / path).unlink(missing_ok=True)
    for role, names in zip(ROLES, (operators, readers), strict=True):
        for name in names:
            create_client(folder, name, role)
    return clients(folder)


def create_server(folder: Path) -> None:
    """Write the daemon's pair of keys."""
    public, secret = zmq.curve_keypair()
    _write(folder / "server.key_secret", {"public-key": public, "secret-key": secret})
    _write(folder / "server.key", {"public-key": public})


def create_client(folder: Path, name: str, role: Role) -> Path:
    """Admit a new client, and return the file to give to it."""
    path = folder / f"{name}.key_secret"
    (server,) = _read(folder / "server.key_secret", "public-key")
    public, secret = zmq.curve_keypair()
    _write(path, {"server-key": server, "public-key": public, "secret-key": secret})
    _write(folder / role / f"{name}.key", {"public-key": public})
    return path


def clients(folder: Path) -> dict[str, Role]:
    """The role of each client, by name. A key that is listed under both roles is read-only."""
    return {path.stem: role for role in ROLES for path in sorted((folder / role).glob("*.key"))}


def use_key(client: zmq.Socket, path: Path) -> None:
    """Make a socket present a client's key. Call it before connecting."""
    server, public, secret = _read(path, "server-key", "public-key", "secret-key")
    client.curve_serverkey, client.curve_publickey, client.curve_secretkey = server, public, secret


class Gate:
    """A CURVE authenticator: it admits the clients of a folder of keys to a context's sockets.

    Without a folder it admits everyone, as an operator. Close it before the context.
    """

    def __init__(self, context: zmq.Context, folder: Path | None) -> None:
        self._folder = folder
        self._roles: dict[bytes, Role] = {}
        self._read_at = 0.0
        if folder is not None:
            (self._secret,) = _read(folder / "server.key_secret", "secret-key")
            # pyzmq's own authenticators need an event loop that Windows' asyncio does not have.
            handshakes = context.socket(zmq.REP)
            handshakes.linger = 0
            handshakes.bind(_ZAP_ENDPOINT)
            self._closing = threading.Event()
            self._thread = threading.Thread(
                target=self._authenticate, args=(handshakes,), name="keys", daemon=True
            )
            self._thread.start()

    def protect(self, server: zmq.Socket) -> None:
        """Make a socket ask for a client's key. Call it before binding."""
        if self._folder is not None:
            server.curve_secretkey = self._secret
            server.curve_server = True

    def role(self, frame: zmq.Frame) -> Role | None:
        """The role of the sender of a frame received with `copy=False`; None if revoked."""
        if self._folder is None:
            return "operator"
        if time.monotonic() - self._read_at > _REREAD_S:
            self._reread()
        return self._roles.get(str(frame.get("User-Id")).encode())

    def speaker(self, frame: zmq.Frame) -> Speaker:
        """The role and the key of the sender of a frame received with `copy=False`."""
        return Speaker(self.role(frame), (str(frame.get("User-Id")) if self._folder else "",))

    def close(self) -> None:
        if self._folder is not None:
            self._closing.set()
            self._thread.join()

    def _authenticate(self, handshakes: zmq.Socket) -> None:
        """Answer ZeroMQ's question at each handshake, in its authentication protocol (RFC 27)."""
        with handshakes:
            while not self._closing.is_set():
                if not handshakes.poll(_POLL_MS):
                    continue
                version, number, _, _, _, mechanism, *credentials = handshakes.recv_multipart()
                key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
                self._reread()  # So a key that is added needs no restart.
                verdict = [b"200", b"OK", key] if key in self._roles else [b"400", b"Unknown", b""]
                handshakes.send_multipart([version, number, *verdict, b""])

    def _reread(self) -> None:
        assert self._folder is not None
        roles: dict[bytes, Role] = {}
        with suppress(OSError):  # A folder that cannot be read admits no one, until it can.
            for name, role in clients(self._folder).items():
                with suppress(ConfigError):  # One damaged file must not lock the others out.
                    roles[_read(self._folder / role / f"{name}.key", "public-key")[0]] = role
        self._roles, self._read_at = roles, time.monotonic()


def _read(path: Path, *fields: str) -> list[bytes]:
    remedy = "A daemon takes the folder that `opmd keys` made, and a client its NAME.key_secret."
    try:
        with path.open("rb") as file:
            found = dict(_FIELD.findall(file.read(4096)))
        keys = [found[field.encode()] for field in fields]
        for key in keys:
            if z85.encode(z85.decode(key)) != key:
                raise ValueError
    except OSError as error:
        raise ConfigError(f"Cannot read the key {path}: {error.strerror}. {remedy}") from error
    except Exception as error:  # z85 raises KeyError or struct.error, by the kind of damage.
        raise ConfigError(f"{path} is not the key that is needed here. {remedy}") from error
    return keys


def _write(path: Path, keys: dict[str, bytes]) -> None:
    """Write a certificate. pyzmq's own writer would leave a secret readable by everyone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = ["curve", *(f'    {field} = "{key.decode()}"' for field, key in keys.items())]
    mode = 0o600 if "secret-key" in keys else 0o644
    with open(path, "x", encoding="ascii", opener=lambda at, how: os.open(at, how, mode)) as file:
        file.write("\n".join(lines) + "\n")
