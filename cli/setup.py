"""`opmd init` and `opmd check`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from .options import CalibrationFile, Overwrite, Sets, Stages


class NetworkSource(StrEnum):
    """The sources that `opmd init` cannot find by itself."""

    neuro1 = "neuro1"
    lsl = "lsl"
    fieldtrip = "fieldtrip"


def init(
    path: Annotated[Path, Argument(help="The file to write; - prints it.")] = Path("opmd.toml"),
    output: Annotated[Path | None, Option("-o", "--output", help="The same as PATH.")] = None,
    server: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Look for modules on NI's gRPC device server.")
    ] = None,
    overwrite: Overwrite = False,
    source: Annotated[
        NetworkSource | None,
        Option(case_sensitive=False, help="Write it for this source on the network."),
    ] = None,
    host: Annotated[
        str | None, Option(help="The name or IP address of the Neuro-1 or the FieldTrip buffer.")
    ] = None,
) -> None:
    """Write a commented configuration: for --source, the hardware found, or else the simulator."""
    if host and source not in (NetworkSource.neuro1, NetworkSource.fieldtrip):
        raise BadParameter("--host goes with --source neuro1 or --source fieldtrip.")
    if server and source:
        raise BadParameter("--server and --source are two sources. Choose one.")

    from ..formats.store.output import staged
    from ..pipeline.config.template import first_config, network_config

    def text() -> str:
        return network_config(source.value, host) if source else first_config(server)

    path = output or path
    if path == Path("-"):
        print(text(), end="")
        return
    with staged(path, overwrite) as draft:
        draft.write_text(text(), encoding="utf-8")
    edit = "Set neuro1.host in it" if source == NetworkSource.neuro1 and not host else "Edit it"
    print(f"Wrote {path}. {edit}, and then run: opmd check {path}")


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
