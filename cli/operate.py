"""`opmd status`, `opmd mark` and `opmd channels`."""

from typing import Annotated

from typer import Argument, Option

from .options import DaemonAddress, Key
from .shortcut import print_status


def status(
    as_json: Annotated[bool, Option("--json", help="Print the whole status as JSON.")] = False,
    address: DaemonAddress = None,
    key: Key = None,
) -> None:
    """Show the daemon's health: lag, gaps, bad channels, and what is being removed."""
    print_status(as_json, address, key)


def mark(
    text: Annotated[str, Argument(help="The marker's text.")],
    sample: Annotated[int | None, Option(help="Place it at this sample.")] = None,
    time: Annotated[
        str | None, Option(help="Place it at this time: Unix seconds or nanoseconds, or ISO 8601.")
    ] = None,
    address: DaemonAddress = None,
    key: Key = None,
) -> None:
    """Put a marker in the running data, by default at the present sample."""
    from ..clients import Control, actions

    with Control(address, key) as control:
        print(f"Marked sample {actions.mark(control, text, sample, time)}.")


def channels(
    bad: Annotated[
        list[str] | None, Option(metavar="NAME", help="Mark a channel bad. Repeatable.")
    ] = None,
    good: Annotated[
        list[str] | None, Option(metavar="NAME", help="Lift that mark. Repeatable.")
    ] = None,
    address: DaemonAddress = None,
    key: Key = None,
) -> None:
    """List the channels with their health, or mark and unmark some."""
    from ..clients import Control, actions
    from ..clients.text import channels_text, table

    with Control(address, key) as control:
        if not bad and not good:
            print(channels_text(control.request("describe"), control.request("status")))
            return
        changed = actions.set_bad(control, bad or [], good or [])
    done = {True: "is marked bad from sample", False: "is unmarked from sample"}
    print(table([(name, done[name in (bad or [])], at) for name, at in changed.items()]))
