"""`opmd serve`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from .options import (
    CalibrationFile,
    ConfigFile,
    DaemonAddress,
    Sets,
    Stages,
    given_flags,
    with_read_flags,
)


@with_read_flags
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
    address: DaemonAddress = None,
    keys: Annotated[
        Path | None, Option(help="Admit only the clients of this folder from `opmd keys`.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without keys.")
    ] = False,
    metrics_port: Annotated[int | None, Option(help="Serve Prometheus metrics here.")] = None,
    **read_flags: Any,
) -> None:
    """Acquire, clean and publish, until Ctrl-C."""
    if simulate is not None and replay is not None:
        raise BadParameter("--simulate and --replay are two sources. Choose one.")

    from ..core.systemd import log_to_journal
    from ..daemon.service import serve as run
    from ..pipeline.config.schema import load_config

    log_to_journal()
    layout = None if replay else read_flags.pop("layout")
    playback = {"loop": loop or None, **read_flags}
    options = {
        "source": "simulate" if simulate is not None else replay and "replay",
        "address": address,
        "calibration": calibration,
        "layout": layout,
        "simulate": {"rig": simulate},
        "replay": {"path": replay, **playback},
        "security": {"keys": keys, "insecure": insecure or None},
        "metrics": {"port": metrics_port},
    }
    settings = load_config(config, stages, sets, options)
    if settings.source_name() != "replay" and any(playback.values()):
        raise BadParameter(f"{given_flags(playback)} can only be given with --replay.")
    if sys.platform == "win32":
        from ..core.windows.priority import raise_priority

        raise_priority()
    run(settings)
