"""`opmd demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import DaemonAddress


def demo(
    seconds: Annotated[float, Option(help="How long to record. Ctrl-C ends it sooner.")] = 30.0,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Only print the viewer's address.")
    ] = False,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder of runs.")
    ] = Path("opmd-demo"),
    rig: Annotated[str, Option(help="paper, card32, wholehead, dual:N or triaxial:N.")] = "card32",
    address: DaemonAddress = None,
    worn: Annotated[
        bool, Option(help="A helmet on a moving head in a busy room, or still in a quiet one.")
    ] = True,
) -> None:
    """The whole job on the simulator: empty room, daemon, viewer, recording and scores.

    If the port of --address is in use, the daemon takes a free one.
    """
    from ...core.signals import stop_on_signals
    from ..progress import progress_bar
    from .scores import score_demo
    from .session import run_demo

    with stop_on_signals() as stop, progress_bar("Recording") as progress:
        done = run_demo(rig, worn, seconds, output, address, not no_browser, stop, progress)
    scores = score_demo(done)
    print(*scores.lines(), sep="\n", flush=True)

    from ...formats.store.output import staged
    from ...offline.report.spectral_plots import before_and_after

    picture = output / f"{done.run.name}_spectrum.png"
    with staged(picture, overwrite=True) as draft:
        before_and_after(scores.frequencies, scores.spectra).savefig(draft, dpi=130)
    print(f"Spectrum:  {picture}")
    print(f"Recording: {done.run.stream('raw')}, {done.run.stream('clean')}")
    print(f"For more:  opmd report {done.run.stream('raw')}")
