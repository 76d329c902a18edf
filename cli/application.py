"""The table of commands. Only the module of the one that was asked for is imported."""

from importlib import import_module
from typing import Annotated

import typer

# By module, in the order of the help: its commands, each a function or a Typer group of that name.
_MODULES = {
    "demo": ["demo"],
    "setup": ["init", "check"],
    "hardware": ["devices", "sensors"],
    "serve": ["serve"],
    "service": ["service"],
    "calibrate": ["calibrate"],
    "coils": ["coils"],
    "record": ["record"],
    "view": ["view"],
    "operate": ["status", "mark", "channels"],
    "clean": ["clean"],
    "compare": ["compare"],
    "files": ["info", "export"],
    "report": ["report"],
    "tune": ["tune"],
    "simulate": ["simulate"],
    "network": ["keys", "relay"],
    "lsl": ["lsl"],
}
COMMANDS = {command: module for module, commands in _MODULES.items() for command in commands}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"opmd {version('opmd')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Real-time acquisition and denoising for wearable MEG. Start with `opmd demo`."""


def application(arguments: list[str]) -> typer.Typer:
    """The parser for these arguments: of their command alone, or else of all commands."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for name in [arguments[0]] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = getattr(import_module(f".{COMMANDS[name]}", __package__), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app
