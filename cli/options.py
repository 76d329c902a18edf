"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_ADDRESS = "127.0.0.1:5570"

DaemonAddress = Annotated[
    str, Option("--address", envvar="OPMD_ADDRESS", metavar="HOST:PORT", help="The daemon.")
]
Key = Annotated[
    Path | None, Option("--key", envvar="OPMD_KEY", help="A client key made by `opmd keys`.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing file.")]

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

Rate = Annotated[float | None, Option("--rate", metavar="HZ", help="The recording's true rate.")]
Unit = Annotated[
    str | None, Option("--unit", metavar="T|nT|pT|fT|V", help="The unit of the recorded field.")
]
LayoutFile = Annotated[
    Path | None, Option("--layout", help="Sensor positions: a table or a FIF file.")
]
References = Annotated[
    str | None, Option("--references", metavar="A,B,C", help="Channels that are references.")
]
