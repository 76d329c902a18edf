"""`opmd clean`."""

import logging
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..core.errors import OpmdError
from ..core.text import printable
from .options import ConfigFile, Overwrite, Sets, Stages, with_read_flags
from .progress import progress_bar

if TYPE_CHECKING:
    from ..offline.batch import Batch

log = logging.getLogger(__name__)


class _Stream(StrEnum):
    """The values of `--stream`."""

    clean = "clean"
    fast = "fast"


@with_read_flags
def clean(
    recordings: Annotated[
        list[Path], Argument(help="Raw data in any format that opmd reads: files, folders or BIDS.")
    ],
    output: Annotated[
        Path, Option("-o", "--output", help="A .fif or _meg.bin file, or a folder for several.")
    ],
    calibration: Annotated[
        Path | None, Option(help="An empty-room recording, or a file made by `opmd calibrate`.")
    ] = None,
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
    """Clean recordings with the daemon's own pipeline."""
    from ..offline.cleaning import clean_file, followed_run
    from ..pipeline.config.parsing import read_options
    from ..pipeline.config.schema import load_config

    config_for = partial(load_config, config, stages, sets, {"calibration": calibration})
    options, recording = read_options(sets, **read_flags), recordings[0]
    is_one = len(recordings) == 1 and (recording.suffix == ".ds" or not recording.is_dir())
    if not (is_one and output.suffix and not output.is_dir()):
        from ..offline.batch import Batch

        batch = Batch(recordings, output, config_for, options, stream.value, follow, overwrite)
        return _clean_all(batch)
    run = followed_run(recording) if follow else None
    with progress_bar(f"Cleaning {recording.name}") as progress:
        cleaned = clean_file(
            recording, output, config_for(run), options, stream.value, run, overwrite, progress
        )
    print(*cleaned.lines(), sep="\n")


def _clean_all(batch: "Batch") -> None:
    count = len(batch.recordings)
    for number, found in enumerate(batch.recordings, 1):
        log.info("[%d/%d] %s", number, count, printable(found.path))
        with progress_bar(f"Cleaning {found.path.name}") as progress:
            cleaned = batch.clean(found, progress)
        if cleaned:
            print(*cleaned.lines(), sep="\n", flush=True)
    print(f"Cleaned {count - len(batch.failures)} of {count} recordings.", flush=True)
    if batch.failures:
        lines = (f"  {printable(path)}: {reason}" for path, reason in batch.failures.items())
        raise OpmdError("\n".join(("These were not cleaned:", *lines)))
