"""`opmd info` and `opmd export`."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..core.errors import ConfigError, OpmdError
from .options import ConfigFile, Overwrite, Sets, with_read_flags
from .progress import progress_bar

if TYPE_CHECKING:
    from ..formats.recording import ReadOptions, Recording
    from ..pipeline.config.schema import Config

log = logging.getLogger(__name__)


@with_read_flags
def info(
    file: Annotated[Path, Argument(help="A recording, calibration, layout or motion track.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    repair: Annotated[bool, Option("--repair", help="Cut off a torn last sample.")] = False,
    **read_flags: Any,
) -> None:
    """Describe a file. Verify a recording's length and checksum, and check that it is plausible."""
    from ..dsp.plausibility import plausibility_warnings
    from ..formats.describe import describe
    from ..formats.describe_text import as_text
    from ..formats.fil.verify import repair as cut_torn_sample
    from ..pipeline.config.parsing import read_options

    options = read_options(None, **read_flags)
    if repair:
        torn = cut_torn_sample(file)
        log.info(f"Cut off a torn sample of {torn} bytes." if torn else "No sample is torn.")
    with progress_bar("Verifying") as progress:
        facts = describe(file, options, plausibility_warnings, progress)
    print(json.dumps(facts, indent=2) if as_json else as_text(facts))
    if facts["problems"]:
        raise OpmdError(f"{file} is damaged. {' '.join(facts['problems'])} Copy it again.")


@with_read_flags
def export(
    recordings: Annotated[list[Path], Argument(help="One recording; for BIDS, any number.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A .fif or _meg.bin file, or the folder of a BIDS set.")
    ],
    subject: Annotated[str | None, Option(help="BIDS label. By default the recording's.")] = None,
    session: Annotated[str | None, Option(help="BIDS label. By default the recording's.")] = None,
    task: Annotated[str | None, Option(help="BIDS label. By default the recording's.")] = None,
    run: Annotated[int | None, Option(min=1, help="BIDS run. By default the recording's.")] = None,
    empty_room: Annotated[
        Path | None, Option(help="An empty-room recording, to add to the BIDS set and link.")
    ] = None,
    config: ConfigFile = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Convert recordings to FIF, FIL or BIDS, with geometry, bad channels and events."""
    from ..formats.bids.dataset import Labels, open_dataset
    from ..formats.export import export_file
    from ..offline.forward import chain_projectors
    from ..pipeline.config.parsing import read_options
    from ..pipeline.config.schema import load_config

    settings = load_config(config, sets=sets)
    options = read_options(sets, **read_flags)
    labels = Labels(subject, session, task, run)
    if output.suffix and not output.is_dir():
        if len(recordings) > 1 or empty_room or labels != Labels():
            raise ConfigError(
                "Several recordings, labels and an empty room are for BIDS. Name a folder with -o."
            )
        with (
            _open(recordings[0], options, settings) as recording,
            progress_bar("Exporting") as progress,
        ):
            export_file(recording, output, chain_projectors(recordings[0]), overwrite, progress)
        print(output)
        return
    with ExitStack() as stack:
        dataset = stack.enter_context(open_dataset(output, overwrite))
        opened = [stack.enter_context(_open(path, options, settings)) for path in recordings]
        link = empty_room and dataset.add_empty_room(
            stack.enter_context(_open(empty_room, options, settings))
        )
        progress = stack.enter_context(progress_bar("Exporting"))
        written = [dataset.add(r, labels, chain_projectors(r.path), link, progress) for r in opened]
    print(*written, sep="\n")


def _open(path: Path, options: "ReadOptions", config: "Config") -> "Recording":
    """Open a recording, with the fiducials, the transform and the mains frequency configured."""
    from ..dsp.plausibility import warn_if_implausible
    from ..formats.readers import open_recording
    from ..pipeline.config.schema import chain_spec_for

    recording = open_recording(path, options)
    recording.layout = chain_spec_for(config, recording.layout, recording.rate).layout
    recording.line_hz = config.line_hz or recording.line_hz
    warn_if_implausible(recording)
    return recording
