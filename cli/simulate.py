"""`opmd simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import ConfigFile, Overwrite, Sets


def simulate(
    rig: Annotated[str, Argument(help="paper, card32, wholehead, dual:N or triaxial:N.")],
    output: Annotated[Path, Option("--output", "-o", help="Ends in .fif or _meg.bin.")],
    seconds: Annotated[float, Option(help="The length of the recording.")] = 60.0,
    scene: Annotated[
        str | None,
        Option(metavar="head|phantom|empty", help="What is in the helmet. [default: head]"),
    ] = None,
    worn: Annotated[
        bool, Option("--worn", help="A helmet on a moving head; if it is empty, on its stand.")
    ] = False,
    room: Annotated[int | None, Option(help="Seeds the sensors and the room. [default: 0]")] = None,
    seed: Annotated[int | None, Option(help="Seeds the time courses. [default: 0]")] = None,
    config: ConfigFile = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a simulated recording, and beside it its brain signal, interference and noise."""
    from ..drivers.simulator.files import write_simulation
    from ..pipeline.config.schema import load_config
    from .progress import progress_bar

    chosen = {"rig": rig, "scene": scene, "worn": worn or None, "room": room, "seed": seed}
    settings = load_config(config, None, sets, {"simulate": chosen}).simulate
    with progress_bar("Simulating") as progress:
        paths = write_simulation(settings, seconds, output, overwrite, progress)
    for part, path in paths.items():
        print(f"{part:<13}{path}")
