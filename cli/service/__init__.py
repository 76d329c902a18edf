"""`opmd service`: the daemon and the recorder as Windows services.

`install` registers each with the service control manager (`manager`). That starts a host (`host`),
which keeps the command running as its child and writes the log (`keeper`), and kills it if it hangs
(`watchdog`).
"""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ...core.errors import ConfigError

DAEMON, RECORDER = "opmd", "opmd-record"

service = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Run the daemon as a Windows service. Needs an administrator's terminal.",
)

_ONLY_WINDOWS = "This is for Windows. On Linux, install the units in systemd/: see docs/service.md."


@service.command()
def install(
    config: Annotated[Path, Option(metavar="FILE", help="The daemon's configuration.")],
    record: Annotated[
        Path | None, Option(metavar="DIR", help="Also record every run into this folder.")
    ] = None,
    key: Annotated[
        Path | None, Option(metavar="FILE", help="The recorder's key, if the daemon has keys.")
    ] = None,
    logs: Annotated[
        Path | None, Option(metavar="DIR", help="[default: logs, beside the configuration]")
    ] = None,
) -> None:
    """Start the daemon now and at every boot. This replaces an earlier installation."""
    if sys.platform != "win32":
        raise ConfigError(_ONLY_WINDOWS)
    from . import manager
    from .commands import service_commands

    commands = service_commands(config, record, key)
    logs = (logs or config.parent / "logs").resolve()
    logs.mkdir(parents=True, exist_ok=True)
    for name in (RECORDER, DAEMON):
        manager.stop(name)
    if RECORDER not in commands:
        manager.remove(RECORDER)
    for name, arguments in commands.items():
        manager.install(name, ["service", "host", "--", name, str(logs), *arguments])
        print(f"The service {name} is running, and starts at every boot.")
    print(f"The log is in {logs}. `opmd status` shows whether the daemon is acquiring.")


@service.command()
def remove() -> None:
    """Stop the services gently, and remove them. Recordings and logs stay."""
    if sys.platform != "win32":
        raise ConfigError(_ONLY_WINDOWS)
    from . import manager

    removed = [name for name in (RECORDER, DAEMON) if manager.remove(name)]
    print(f"Removed {' and '.join(removed)}." if removed else "No service was installed.")


@service.command("host", hidden=True)
def run_host(name: str, logs: Path, arguments: list[str]) -> None:
    """Be the service. Only the service control manager runs this."""
    if sys.platform != "win32":
        raise ConfigError(_ONLY_WINDOWS)
    from .host import serve

    serve(name, logs, arguments)
