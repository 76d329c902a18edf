"""`opmd serve`."""

from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from .options import CalibrationFile, ConfigFile, LayoutFile, Rate, References, Sets, Stages, Unit


def serve(
    config: ConfigFile = None,
    simulate: Annotated[
        str | None,
        Option(metavar="RIG", help="Simulate paper, card32, wholehead, dual:N or triaxial:N."),
    ] = None,
    replay: Annotated[Path | None, Option(help="Play a recording in real time.")] = None,
    loop: Annotated[bool, Option("--loop", help="Repeat the recording.")] = False,
    calibration: CalibrationFile = None,
    stages: Stages = None,
    sets: Sets = None,
    address: Annotated[
        str | None,
        Option(
            envvar="OPMD_ADDRESS",
            metavar="HOST:PORT",
            help="Where to listen; data takes the next port. [default: 127.0.0.1:5570]",
        ),
    ] = None,
    keys: Annotated[
        Path | None, Option(help="Admit only the clients of this folder from `opmd keys`.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without keys.")
    ] = False,
    metrics_port: Annotated[int | None, Option(help="Serve Prometheus metrics here.")] = None,
    rate: Rate = None,
    unit: Unit = None,
    layout: LayoutFile = None,
    references: References = None,
) -> None:
    """Acquire, clean and publish, until Ctrl-C."""
    if simulate is not None and replay is not None:
        raise BadParameter("--simulate and --replay are two sources. Choose one.")

    from ..daemon.service import serve as run
    from ..daemon.systemd import log_to_journal
    from ..pipeline.config.schema import load_config

    log_to_journal()
    reading = {"rate": rate, "unit": unit, "layout": layout, "references": references}
    options = {
        "source": "simulate" if simulate is not None else replay and "replay",
        "address": address,
        "calibration": calibration,
        "simulate": {"rig": simulate},
        "replay": {"path": replay, "loop": loop or None, **reading},
        "security": {"keys": keys, "insecure": insecure or None},
        "metrics": {"port": metrics_port},
    }
    settings = load_config(config, stages, sets, options)
    if settings.source_name() != "replay" and (loop or any(reading.values())):
        raise BadParameter("--loop, --rate, --unit, --layout and --references go with --replay.")
    run(settings)
