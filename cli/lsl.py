"""`opmd lsl`."""

from typing import Annotated

from typer import Option

from .options import DaemonAddress, Key


def lsl(
    stream: Annotated[str, Option(metavar="NAME", help="raw, fast or clean.")] = "clean",
    name: Annotated[
        str | None,
        Option(help="The outlet's name. Events go to NAME-events. [default: opmd-STREAM]"),
    ] = None,
    markers: Annotated[
        list[str] | None, Option(metavar="NAME", help="Take markers in from this LSL stream.")
    ] = None,
    address: DaemonAddress = None,
    key: Key = None,
) -> None:
    """Publish a stream and its events on Lab Streaming Layer, and take markers from it."""
    from ..core.signals import stop_on_signals

    with stop_on_signals() as stop:
        from ..clients import Control
        from ..clients.lsl import bridge

        with Control(address, key) as control:
            bridge(control, stream, name or f"opmd-{stream}", markers or [], stop)
