"""`opmd coils head` and `opmd coils sensors`."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option, Typer

from ..core.errors import ConfigError, OpmdError
from .options import DaemonAddress, Key, Overwrite, given_flags, with_read_flags
from .progress import progress_bar

if TYPE_CHECKING:
    from ..clients.coils import CoilSession
    from ..offline.coils.data import CoilData

log = logging.getLogger(__name__)

coils = Typer(
    help="Find the head, or the sensors, from small coils.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_Recording = Annotated[
    Path | None, Argument(help="Raw data with the coils running. Without it, the daemon's next.")
]
_Start = Annotated[float, Option(metavar="SECONDS", help="Where in the recording to begin.")]


@coils.command()
@with_read_flags
def head(
    recording: _Recording = None,
    hz: Annotated[
        str | None,
        Option(metavar="A,B,C", help="Each coil's frequency; one, if they take turns at it."),
    ] = None,
    points: Annotated[
        Path | None,
        Option(help="Digitised fiducials, coils and head shape. [default: the data's own]"),
    ] = None,
    output: Annotated[
        Path | None, Option("-o", "--output", help="A .fif file, for --layout of any command.")
    ] = None,
    seconds: Annotated[
        float | None, Option(help="How much to fit. [default: 20 live; a file's first 60]")
    ] = None,
    start: _Start = 0.0,
    min_goodness: Annotated[
        float, Option(min=0, max=1, help="A coil that fits less well is left out.")
    ] = 0.9,
    max_error_mm: Annotated[
        float, Option(min=0.1, max=50, help="The most that a distance between coils may be off.")
    ] = 5.0,
    forget: Annotated[
        bool, Option("--forget", help="Only have the daemon drop the head that was last found.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    address: DaemonAddress = None,
    key: Key = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Find the head coils, and from their digitised points the device-to-head transform."""
    from ..formats.mne.write import save_layout_fif
    from ..offline.coils.head import locate_head, read_head, require_sensors

    if forget and (recording or hz or points or output):
        raise BadParameter("--forget fits nothing. Give it alone.")
    frequencies = _frequencies(hz)
    with ExitStack() as stack:
        draft = output and _draft(stack, output, (".fif",), overwrite, recording, points)
        digitised = read_head(points) if points else None
        session = None if recording else _connect(stack, address, key, start, read_flags)
        if session and forget:
            session.set_head(None)
            print("Recordings from now on carry the head that the daemon was started with, if any.")
            return
        if session:
            require_sensors(session.layout)
            if not frequencies:
                raise BadParameter(
                    "Give the coils' frequencies with --hz; one, if they take turns."
                )
        data = _measure(recording, session, start, seconds, (60.0, 20.0), read_flags)
        fit = locate_head(data, frequencies, digitised, min_goodness, 1e-3 * max_error_mm)
        print(json.dumps(fit.facts(), indent=2) if as_json else "\n".join(fit.lines()))
        for warning in fit.warnings:
            log.warning("Warning: %s", warning)
        if fit.refusal:
            raise OpmdError(f"The fit is refused. {fit.refusal}")
        if fit.layout is None:
            missing = "A transform needs the digitised coils and fiducials: give --points."
            if output:
                raise ConfigError(missing)
            log.info("%s", missing)
            return
        if draft:
            save_layout_fif(draft, fit.layout, data.rate, data.info)
        if session and session.is_operator:
            session.set_head(fit.layout)
            log.info("Recordings from now on carry this head.")
        elif session:
            log.warning("Warning: this key is read-only, so the daemon keeps the head that it has.")
        elif not output:
            log.info("Nothing was saved. Give -o coreg.fif, and export with --layout coreg.fif.")
    if output:
        log.info("Wrote %s. Pass it to any command as --layout.", output)


@coils.command()
@with_read_flags
def sensors(
    output: Annotated[Path, Option("-o", "--output", help="The layout to write, as .tsv or .fif.")],
    recording: _Recording = None,
    known: Annotated[
        str, Option("--coils", metavar="halo|FILE", help="QuSpin's HALO, or a table of coils.")
    ] = "halo",
    marker: Annotated[
        str | None, Option(help="The channel that marks each coil's turn. [default: HALO's A8]")
    ] = None,
    drive: Annotated[
        str | None, Option(help="The channel that records the drive. [default: HALO's A16]")
    ] = None,
    seconds: Annotated[
        float | None, Option(help="How much to fit. [default: 80 live; a file's first 120]")
    ] = None,
    start: _Start = 0.0,
    address: DaemonAddress = None,
    key: Key = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Find each sensor's position, axes and gain from known coils, and write them as a layout."""
    from ..offline.coils.sensors import calibrate_sensors, known_coils, require_inputs

    with ExitStack() as stack:
        draft = _draft(stack, output, (".tsv", ".fif"), overwrite, recording, Path(known))
        array = known_coils(known, marker, drive)
        session = None if recording else _connect(stack, address, key, start, read_flags)
        if session:
            require_inputs(session.layout, array)
        data = _measure(recording, session, start, seconds, (120.0, 80.0), read_flags)
        calibration = calibrate_sensors(data, array)
        calibration.write(draft, data)
    print(*calibration.lines(), sep="\n")
    for warning in calibration.warnings:
        log.warning("Warning: %s", warning)
    print(f"Wrote {output}. Pass it to `opmd serve`, or any other command, as --layout.")


def _frequencies(text: str | None) -> list[float]:
    try:
        frequencies = [float(part) for part in (text or "").replace(",", " ").split()]
    except ValueError:
        frequencies = [0.0]
    if not all(0 < hz < 1e6 for hz in frequencies) or len(frequencies) > 12:
        raise BadParameter("--hz takes up to 12 frequencies above 0, such as 8,11,14.")
    return frequencies


def _draft(
    stack: ExitStack, output: Path, endings: tuple[str, ...], overwrite: bool, *inputs: Path | None
) -> Path:
    from ..formats.store.output import staged

    if output.suffix not in endings:
        raise ConfigError(f"Cannot tell the format of {output}. End it in {' or '.join(endings)}.")
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise ConfigError(f"{output} is one of the inputs. Keep it, and choose another name.")
    return stack.enter_context(staged(output, overwrite))


def _connect(
    stack: ExitStack, address: str | None, key: Path | None, start: float, flags: dict[str, Any]
) -> "CoilSession":
    from ..clients.coils import CoilSession
    from ..clients.control import Control

    if misplaced := given_flags({**flags, "start": start or None}):
        raise BadParameter(f"{misplaced} can only be given with a RECORDING.")
    return CoilSession(stack.enter_context(Control(address, key)))


def _measure(
    recording: Path | None,
    session: "CoilSession | None",
    start: float,
    seconds: float | None,
    defaults_s: tuple[float, float],
    read_flags: dict[str, Any],
) -> "CoilData":
    """From the recording or the daemon. `defaults_s` has the usual seconds of each."""
    from ..offline.coils.data import from_block, from_file, require_length
    from ..pipeline.config.parsing import read_options

    seconds = defaults_s[session is not None] if seconds is None else seconds
    require_length(seconds, start)
    if recording:
        return from_file(recording, read_options(None, **read_flags), start, seconds)
    assert session
    with progress_bar("Measuring the coils") as progress:
        return from_block(session.layout, session.rate, session.collect(seconds, progress))
