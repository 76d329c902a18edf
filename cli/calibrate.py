"""`opmd calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from .options import (
    ConfigFile,
    Key,
    LayoutFile,
    Overwrite,
    Rate,
    References,
    Sets,
    Stages,
    Unit,
)


def calibrate(
    output: Annotated[Path, Option("-o", "--output", help="The calibration to write, as .npz.")],
    recording: Annotated[
        Path | None, Argument(help="An empty room. Without it, the running daemon measures one.")
    ] = None,
    seconds: Annotated[
        float | None,
        Option(help="How much to learn from. [default: 60 live; a file's first 120]"),
    ] = None,
    config: ConfigFile = None,
    stages: Stages = None,
    sets: Sets = None,
    rate: Rate = None,
    unit: Unit = None,
    layout: LayoutFile = None,
    references: References = None,
    address: Annotated[
        str | None, Option(envvar="OPMD_ADDRESS", metavar="HOST:PORT", help="The daemon.")
    ] = None,
    key: Key = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn the empty room, from a recording or on the running daemon, which then uses it."""
    from ..formats.store.calibration import calibration_to_bytes
    from ..formats.store.output import staged
    from ..pipeline.describe import describe_calibration
    from .progress import progress_bar

    reading = {"rate": rate, "unit": unit, "layout": layout, "references": references}
    if not recording and any(value is not None for value in reading.values()):
        raise BadParameter("--rate, --unit, --layout and --references go with a RECORDING.")
    chain = None
    if recording or config or stages is not None or sets:
        from ..pipeline.config.schema import load_config

        chain = load_config(config, stages, sets, {"address": address})
    with staged(output, overwrite) as draft, progress_bar("Learning the empty room") as progress:
        if recording and chain:
            from ..offline.calibration import calibrate_file
            from ..pipeline.config.schema import read_options

            options = read_options(sets, **reading)
            calibration = calibrate_file(recording, chain, options, seconds, progress)
        else:
            from ..clients.calibration import calibrate_daemon

            where, settings = (chain.address, chain.chain_settings()) if chain else (address, None)
            calibration = calibrate_daemon(where, key, seconds, settings, progress)
        draft.write_bytes(calibration_to_bytes(calibration))
    print(*describe_calibration(calibration), f"Wrote {output}.", sep="\n")
