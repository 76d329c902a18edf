"""The newest raw data in the daemon's history, for `opmd tune`."""

from pathlib import Path

from ..core.block import Block
from ..core.changes import Calibration
from ..core.errors import OpmdError
from ..core.layout import Layout
from ..formats.store.calibration import calibration_from_bytes
from .control import Control, Refused
from .history_client import HistoryClient, layout_at

_TIMEOUT_S = 30.0


def recent_raw(
    address: str | None, key: Path | None, seconds: float
) -> tuple[Layout, float, Block, Calibration | None]:
    """At most the last `seconds`, as one block with its events; and the calibration in force."""
    with Control(address, key) as control:
        description = control.request("describe")
        history = HistoryClient(control, description["run"], _TIMEOUT_S)
        available = history.request("status")["streams"]["raw"]
        start, stop = available["start"], available["stop"]
        rate = description["streams"]["raw"]["rate"]
        if stop <= start:
            raise OpmdError("The daemon has no samples yet. Run some trials, and tune again.")
        first = round(max(start, stop - max(1, seconds * rate)))
        layout = layout_at(description, "raw", first)
        raw = history.span("raw", len(layout), first, stop)
        raw.events = (*history.bad_at(first, "raw"), *raw.events)
        try:
            calibration = calibration_from_bytes(history.request("calibration")["payload"])
        except Refused:
            calibration = None
    return layout, rate, raw, calibration
