"""`opmd view`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .options import DaemonAddress, Key


def view(
    port: Annotated[
        int | None,
        Option(
            min=0,
            max=65535,
            help="The page's port; 0 for any. [default: the first free one from 5580]",
        ),
    ] = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="Where the Record button records.")
    ] = Path("recordings"),
    host: Annotated[
        str, Option(help="The interface to serve on. Any but loopback needs a token.")
    ] = "127.0.0.1",
    token: Annotated[
        str | None,
        Option(
            envvar="OPMD_VIEW_TOKEN",
            help="The secret that browsers must give. [default: a random one, off loopback]",
        ),
    ] = None,
    address: DaemonAddress = None,
    key: Key = None,
) -> None:
    """Watch and operate the daemon from a browser."""
    import threading
    import webbrowser

    from ..core.signals import stop_on_signals

    def ready(url: str) -> None:
        print(url, flush=True)
        if not no_browser:
            # Some browsers return only when they are closed.
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

    with stop_on_signals() as stop:
        from ..clients import Control
        from ..clients.viewer.server import serve

        serve(Control(address, key), output, host, port, token, ready, stop)
