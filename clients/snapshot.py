"""The newest seconds of a stream, as an MNE `RawArray`."""

import time

import mne
import numpy as np

from ..core.errors import ConfigError, OpmdError
from ..core.layout import Layout
from ..core.spans import bad_channels
from ..formats.mne.annotations import to_annotations
from ..formats.mne.info import to_info
from .control import POLL_S, Control
from .history_client import HistoryClient


def snapshot(control: Control, stream: str, seconds: float, timeout_s: float) -> mne.io.RawArray:
    """Fetch them from the daemon that runs now. `first_samp` is the daemon's sample index."""
    description = control.request("describe")
    history = HistoryClient(control, description["run"], timeout_s)
    described, status = description["streams"][stream], history.request("status")
    layout, rate = Layout.from_map(described), described["rate"]
    if not 1 / rate <= seconds < status["history_s"]:
        raise ConfigError(
            f"Ask for at least one sample, and for less than the {status['history_s']:g} s that "
            "the daemon holds; or raise its history.seconds."
        )
    samples, deadline = round(seconds * rate), time.monotonic() + seconds + timeout_s
    while (stop := status["streams"][stream]["stop"]) < samples:
        if status["state"] == "stopped" or time.monotonic() > deadline:
            raise OpmdError(f"The run has only {stop / rate:g} s of {stream}. Ask for less.")
        time.sleep(POLL_S)
        status = history.request("status")
    first = stop - samples
    block = history.span(stream, len(layout), first, stop)
    events = [*history.bad_at(first, stream), *block.events]
    line_hz, bads = description["line_hz"], bad_channels(events, first, stop)
    info = to_info(layout, rate, line_hz=line_hz, bads=bads, start_ns=block.time, first=first)
    raw = mne.io.RawArray(block.data.astype(np.float64), info, first, verbose="error")
    raw.set_annotations(to_annotations(events, layout.names, rate, first, stop))
    return raw
