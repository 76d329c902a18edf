"""`opmd keys` and `opmd relay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..core.address import Address
from .options import DaemonAddress, Key


def keys(
    folder: Annotated[Path, Argument(help="The folder of keys.")] = Path("keys"),
    operator: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add an operator's key.")
    ] = None,
    read_only: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add a read-only key.")
    ] = None,
    revoke: Annotated[list[str] | None, Option(metavar="NAME", help="Withdraw a key.")] = None,
) -> None:
    """Make, add, revoke and list CURVE keys.

    A new folder gets the daemon's key and, unless you name others, `operator` and `reader`.
    """
    from ..clients.text import table
    from ..core.keys import update_folder

    known = update_folder(folder, operator or [], read_only or [], revoke or [])
    rows = [(name, role, folder / f"{name}.key_secret") for name, role in known.items()]
    print(table([("Client", "Role", "Give it this file, for --key"), *rows]))
    print(f"\nServe with: opmd serve --keys {folder}")


def relay(
    address: DaemonAddress = None,
    key: Key = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Where the relay's clients connect.")
    ] = "127.0.0.1:5572",
    keys: Annotated[
        Path | None, Option(help="A folder from `opmd keys`, for the relay's clients.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback with no keys.")
    ] = False,
) -> None:
    """Fan a daemon's streams out to more clients, control and fetch included."""
    from ..clients import Control
    from ..clients import relay as relaying
    from ..core.signals import stop_on_signals

    with Control(address, key) as upstream, stop_on_signals() as stop:
        relaying.relay(upstream, Address.parse(listen), keys, insecure, stop)
