"""The newest stretch of a stream, as an MNE object."""

import time

import mne
import numpy as np

from ..core.errors import ConfigError, OpmdError
from ..core.layout import Layout
from ..core.spans import bad_channels
from ..formats.mne.annotations import to_annotations
from ..formats.mne.info import to_info
from .control import POLL_S, Control
from .history import History


def snapshot(control: Control, stream: str, seconds: float, patience_s: float) -> mne.io.RawArray:
    """It is of the run that the daemon has now, and `first_samp` is the daemon's index."""
    description = control.request("describe")
    history = History(control, description["run"], patience_s)
    described, status = description["streams"][stream], history.request("status")
    layout, rate = Layout.from_map(described), described["rate"]
    if not 1 / rate <= seconds < status["history_s"]:
        raise ConfigError(
            f"Ask for at least one sample, and for less than the {status['history_s']:g} s that "
            "the daemon holds; or raise its history.seconds."
        )
    samples, deadline = round(seconds * rate), time.monotonic() + seconds + patience_s
    while (stop := status["streams"][stream]["stop"]) < samples:
        if status["state"] == "stopped" or time.monotonic() > deadline:
            raise OpmdError(f"The run has only {stop / rate:g} s of {stream}. Ask for less.")
        time.sleep(POLL_S)
        status = history.request("status")
    block = history.span(stream, len(layout), stop - samples, stop)
    events = [*history.bad_at(block.first), *block.events]
    info = to_info(
        layout,
        rate,
        line_hz=description["line_hz"],
        bads=bad_channels(events, block.first, stop),
        start_ns=block.time,
        first=block.first,
    )
    raw = mne.io.RawArray(block.data.astype(np.float64), info, block.first, verbose="error")
    raw.set_annotations(to_annotations(events, layout.names, rate, block.first, stop))
    return raw
