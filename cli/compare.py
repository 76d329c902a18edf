"""`opmd compare`."""

import logging
from dataclasses import replace
from pathlib import Path
from shlex import quote
from typing import Annotated, Any

from typer import Argument, Option

from .options import ConfigFile, Overwrite, Sets, Stages, with_read_flags
from .progress import progress_bar

log = logging.getLogger(__name__)


@with_read_flags
def compare(
    recording: Annotated[Path, Argument(help="Raw data of 20 s or more, in any format.")],
    empty_room: Annotated[
        Path | None, Option(help="An empty-room recording, or a calibration. SSP and S3P need it.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The page. [default: NAME_comparison.html, in this folder]"),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print the figures as JSON, with no samples, names or dates.")
    ] = False,
    seconds: Annotated[float, Option(help="How much of the recording to use.")] = 120.0,
    config: ConfigFile = None,
    stages: Stages = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Compare opmd with regression, HFC, AMM, SSP and S3P, on your own recording."""
    from ..formats.readers import open_recording
    from ..offline.calibration import configured_calibration
    from ..offline.comparison.outcome import MethodComparison
    from ..offline.comparison.page import check_page_name
    from ..offline.comparison.procedure import ComparisonRun
    from ..pipeline.config.parsing import read_options
    from ..pipeline.config.schema import load_config

    settings = load_config(config, stages, sets, {"calibration": empty_room})
    options = read_options(sets, **read_flags)
    output = output or Path(f"{recording.stem.removesuffix('_meg')}_comparison.html")
    with progress_bar(f"Comparing on {recording.name}") as progress:
        with open_recording(recording, options) as opened:
            check_page_name(output, overwrite)
            procedure = ComparisonRun(opened, settings, seconds)
        calibration = configured_calibration(procedure.room_config(), options)
        figures = procedure.run(calibration, progress)
    flags = (
        f"--{name.replace('_', '-')} {quote(str(x))}"
        for name, x in read_flags.items()
        if x is not None
    )
    comparison = MethodComparison(replace(figures, read_flags=" ".join(flags)), recording.name)
    print(comparison.to_json() if as_json else comparison, flush=True)
    comparison.save(output, overwrite)
    log.info("Wrote %s", output)
