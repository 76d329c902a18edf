"""`opmd init` and `opmd check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import CalibrationFile, Overwrite, Sets, Stages


def init(
    path: Annotated[Path, Argument(help="The file to write; - prints it.")] = Path("opmd.toml"),
    output: Annotated[Path | None, Option("-o", "--output", help="The same as PATH.")] = None,
    server: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Look for modules on NI's gRPC device server.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented configuration, for the hardware that is found or else the simulator."""
    from ..formats.store.output import staged
    from ..pipeline.config.template import first_config

    path = output or path
    if path == Path("-"):
        print(first_config(server), end="")
        return
    with staged(path, overwrite) as draft:
        draft.write_text(first_config(server), encoding="utf-8")
    print(f"Wrote {path}. Edit it, and then run: opmd check {path}")


def check(
    config: Annotated[Path, Argument(help="A TOML configuration.")],
    calibration: CalibrationFile = None,
    stages: Stages = None,
    sets: Sets = None,
) -> None:
    """Validate a configuration, and print each stream's chain and delay. No device is touched."""
    from ..daemon.check import check_config
    from ..pipeline.config.schema import load_config

    lines = list(check_config(load_config(config, stages, sets, {"calibration": calibration})))
    print(*lines, "The configuration is valid.", sep="\n")
