"""`opmd calibrate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from .options import (
    ConfigFile,
    DaemonAddress,
    Key,
    Overwrite,
    Sets,
    Stages,
    given_flags,
    with_read_flags,
)


@with_read_flags
def calibrate(
    output: Annotated[
        Path | None, Option("-o", "--output", help="The calibration to write, as .npz.")
    ] = None,
    recording: Annotated[
        Path | None, Argument(help="An empty room. Without it, the running daemon measures one.")
    ] = None,
    seconds: Annotated[
        float | None,
        Option(help="How much to fit. [default: 60 live; a file's first 120]"),
    ] = None,
    config: ConfigFile = None,
    stages: Stages = None,
    sets: Sets = None,
    address: DaemonAddress = None,
    key: Key = None,
    overwrite: Overwrite = False,
    undo: Annotated[
        bool, Option("--undo", help="Put the daemon's calibration before back in force.")
    ] = False,
    cancel: Annotated[
        bool, Option("--cancel", help="End the calibration that the daemon is making.")
    ] = False,
    **read_flags: Any,
) -> None:
    """Fit a calibration to an empty room: a recording, or live on the daemon, which adopts it."""
    if undo or cancel:
        if (undo and cancel) or output or recording or seconds is not None:
            raise BadParameter("--undo and --cancel each stand alone, with no file or length.")
        return _withdraw(undo, config, sets, address, key)
    if output is None:
        raise BadParameter("Name the file to write with -o, as in -o room.npz.")

    from ..formats.inputs import note_input
    from ..formats.store.calibration import calibration_to_bytes
    from ..formats.store.output import staged
    from ..pipeline.describe import describe_calibration
    from .progress import progress_bar

    if not recording and (misplaced := given_flags(read_flags)):
        raise BadParameter(f"{misplaced} can only be given with a RECORDING.")
    if recording:
        note_input(recording)
    settings = None
    if recording or config or stages is not None or sets:
        from ..pipeline.config.schema import load_config

        settings = load_config(config, stages, sets, {"address": address})
    with staged(output, overwrite) as draft, progress_bar("Fitting the empty room") as progress:
        if recording and settings:
            from ..offline.calibration import calibrate_file
            from ..pipeline.config.parsing import read_options

            options = read_options(sets, **read_flags)
            calibration = calibrate_file(recording, settings, options, seconds, progress)
        else:
            from ..clients.calibration import calibrate_daemon

            address = settings.address if settings else address
            stage_settings = settings.chain_settings() if settings else None
            calibration = calibrate_daemon(address, key, seconds, stage_settings, progress)
        draft.write_bytes(calibration_to_bytes(calibration))
    print(*describe_calibration(calibration), f"Wrote {output}.", sep="\n")


def _withdraw(
    undo: bool, config: Path | None, sets: list[str] | None, address: str | None, key: Path | None
) -> None:
    from ..clients import Control
    from ..clients.calibration import undo_calibration

    if config or sets:
        from ..pipeline.config.schema import load_config

        address = load_config(config, None, sets, {"address": address}).address
    with Control(address, key) as control:
        if undo:
            print(undo_calibration(control))
        else:
            control.request("cancel_calibration")
            print("The calibration is cancelled. The daemon keeps the one that it had.")
