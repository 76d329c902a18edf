"""`opmd report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import LayoutFile, Overwrite, Rate, References, Unit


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
    rate: Rate = None,
    unit: Unit = None,
    layout: LayoutFile = None,
    references: References = None,
    overwrite: Overwrite = False,
) -> None:
    """Assess a recording, or a raw and cleaned pair, in one HTML page."""
    from ..formats.recording import ReadOptions
    from ..offline.report import write_report
    from .progress import progress_bar

    options = ReadOptions.given(rate=rate, unit=unit, layout=layout, references=references)
    output = output or Path(f"{recording.stem.removesuffix('_meg')}_report.html")
    with progress_bar("Assessing") as progress:
        sentences = write_report(
            recording, output, cleaned, calibration, options, overwrite, progress
        )
    print(*sentences, f"Wrote {output}", sep="\n")
