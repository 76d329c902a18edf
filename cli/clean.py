"""`opmd clean`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .options import CalibrationFile, ConfigFile, Overwrite, Sets, Stages, with_read_flags


class _Stream(StrEnum):
    """The values of `--stream`."""

    clean = "clean"
    fast = "fast"


@with_read_flags
def clean(
    recording: Annotated[Path, Argument(help="Raw data, in any format that opmd reads.")],
    output: Annotated[Path, Option("-o", "--output", help="Ends in .fif or _meg.bin.")],
    calibration: CalibrationFile = None,
    stream: Annotated[_Stream, Option(help="Windowed, or with no look-ahead.")] = _Stream.clean,
    follow: Annotated[
        bool,
        Option(
            "--follow", help="Repeat a recorded run: its configuration, calibrations and models."
        ),
    ] = False,
    config: ConfigFile = None,
    stages: Stages = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Clean a recording with the daemon's own pipeline."""
    from ..offline.cleaning import clean_file, followed_run
    from ..pipeline.config.parsing import read_options
    from ..pipeline.config.schema import load_config
    from .progress import progress_bar

    run = followed_run(recording) if follow else None
    settings = load_config(config, stages, sets, {"calibration": calibration}, run)
    options = read_options(sets, **read_flags)
    with progress_bar(f"Cleaning {recording.name}") as progress:
        cleaned = clean_file(
            recording, output, settings, options, stream.value, run, overwrite, progress
        )
    print(*cleaned.lines(), sep="\n")
