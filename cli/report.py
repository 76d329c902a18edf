"""`opmd report`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .options import Overwrite, Sets, with_read_flags


@with_read_flags
def report(
    recording: Annotated[Path, Argument(help="A recording, or the raw one of a pair.")],
    cleaned: Annotated[
        Path | None, Argument(help="What was cleaned from it. A recorded run finds its own.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The page. [default: NAME_report.html, in this folder]"),
    ] = None,
    calibration: Annotated[
        Path | None, Option(help="Compare an empty room with this earlier calibration.")
    ] = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Assess a recording, or a raw and cleaned pair, in one HTML page."""
    from ..offline.report.page import write_report
    from ..pipeline.config.parsing import read_options
    from ..pipeline.config.schema import load_config
    from .progress import progress_bar

    settings = load_config(sets=sets)
    options = read_options(sets, **read_flags)
    output = output or Path(f"{recording.stem.removesuffix('_meg')}_report.html")
    with progress_bar("Assessing") as progress:
        sentences = write_report(
            recording, output, cleaned, calibration, options, settings, overwrite, progress
        )
    print(*sentences, f"Wrote {output}", sep="\n")
