"""Options that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Context, Option

from ..core.address import DEFAULT_ADDRESS
from ..formats.inputs import protecting_inputs

F = TypeVar("F", bound=Callable[..., None])

DaemonAddress = Annotated[
    str | None,
    Option(
        "--address",
        envvar="OPMD_ADDRESS",
        metavar="HOST:PORT",
        help=f"The daemon's address; data takes the next port. [default: {DEFAULT_ADDRESS}]",
    ),
]
Key = Annotated[
    Path | None, Option("--key", envvar="OPMD_KEY", help="A client key made by `opmd keys`.")
]


def _protect_inputs(context: Context, overwrite: bool) -> bool:
    context.with_resource(protecting_inputs())
    return overwrite


Overwrite = Annotated[
    bool,
    Option("--overwrite", callback=_protect_inputs, help="Replace an existing file, but no input."),
]
"""A command with this option cannot write over any file that it has read."""

ConfigFile = Annotated[Path | None, Option("--config", help="A TOML configuration.")]
Stages = Annotated[
    str | None, Option("--stages", metavar="A,B,C", help="The chain of stages, in order.")
]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting.")
]
CalibrationFile = Annotated[
    Path | None, Option("--calibration", help="A file made by `opmd calibrate`.")
]

_READ_FLAGS: dict[str, Any] = {
    "rate": Annotated[float | None, Option(metavar="HZ", help="The recording's true rate.")],
    "unit": Annotated[str | None, Option(metavar="T|nT|pT|fT|V", help="The stored field's unit.")],
    "volts_per_nt": Annotated[float | None, Option(help="The gain, for a field stored in volts.")],
    "layout": Annotated[Path | None, Option(help="Sensor positions: a table or a FIF file.")],
    "references": Annotated[str | None, Option(metavar="A,B,C", help="The reference channels.")],
}


def with_read_flags(command: F) -> F:
    """Give a command an option for each field of `ReadOptions`, which it gets as `**read_flags`."""
    *own, _ = inspect.signature(command).parameters.values()
    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _READ_FLAGS.items()
    ]
    vars(command)["__signature__"] = inspect.Signature([*own, *flags])
    return command


def given_flags(flags: dict[str, Any]) -> str:
    """The options that were given, as they are typed, for a message."""
    return ", ".join(f"--{k.replace('_', '-')}" for k, value in flags.items() if value is not None)
