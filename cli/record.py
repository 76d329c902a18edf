"""`opmd record`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

from .options import DaemonAddress, Key


def record(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder of runs.")],
    stream: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="raw, fast or clean. [default: raw and clean]"),
    ] = None,
    seconds: Annotated[
        float | None, Option(help="Seconds of samples. [default: until Ctrl-C]")
    ] = None,
    subject: Annotated[str | None, Option(help="For the sidecars.")] = None,
    session: Annotated[str | None, Option(help="For the sidecars.")] = None,
    task: Annotated[str | None, Option(help="For the sidecars.")] = None,
    from_start: Annotated[
        bool, Option("--from-start", help="Begin at sample 0, from the daemon's history.")
    ] = False,
    resume: Annotated[
        bool | None,
        Option(
            "--resume/--no-resume",
            help="Begin where the folder's last run ended. [default: only if that was cut short]",
        ),
    ] = None,
    follow: Annotated[
        bool, Option("--follow", help="Wait for a daemon for as long as it takes, as a service.")
    ] = False,
    name: Annotated[str | None, Option(help="How the status lists it. [default: HOST:PID]")] = None,
    address: DaemonAddress = None,
    key: Key = None,
) -> None:
    """Record streams in the FIL layout, with their events, calibration and models."""
    from ..core.signals import stop_on_signals

    with stop_on_signals() as stop:
        from ..clients import Control, recorder
        from .progress import progress_bar

        plan = recorder.RecordingPlan(
            output,
            tuple(stream or ("raw", "clean")),
            seconds,
            subject,
            session,
            task,
            from_start,
            resume,
            follow,
            name,
        )
        bar = progress_bar("Recording") if seconds else nullcontext(lambda _: None)
        with Control(address, key) as control, bar as progress:
            for run in recorder.record(plan, control, stop, progress):
                print(run, flush=True)
