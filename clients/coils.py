"""The daemon's part in `opmd coils`: raw data while the coils run, and the head that was found."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from ..core.block import Block
from ..core.errors import ConfigError, OpmdError, listing
from ..core.layout import Layout
from .control import POLL_S, Control
from .history_client import TO_THE_END, HistoryClient, layout_at

log = logging.getLogger(__name__)

_TIMEOUT_S = 30.0
# As many as fit in one request.
_MAX_SHAPE_POINTS = 2000


class CoilSession:
    """One run of a daemon, with the layout and the rate of its raw stream."""

    def __init__(self, control: Control) -> None:
        description = control.request("describe")
        self._history = HistoryClient(control, description["run"], _TIMEOUT_S)
        self.layout = layout_at(description, "raw", TO_THE_END)
        self.rate: float = description["streams"]["raw"]["rate"]
        self.is_operator: bool = description["operator"]

    def collect(self, seconds: float, progress: Callable[[float], None]) -> Block:
        """The next seconds of raw data, with their events."""
        status = self._history.request("status")
        if seconds > 0.9 * status["history_s"]:
            raise ConfigError(
                f"The daemon holds {status['history_s']:g} s. Give fewer --seconds, or record the "
                "coils and name the file."
            )
        first = status["sample"]
        stop, deadline = first + max(1, round(seconds * self.rate)), time.monotonic() + seconds
        log.info("Measuring for %g s. Keep the coils running.", seconds)
        while status["sample"] < stop:
            if status["state"] == "stopped" or time.monotonic() > deadline + _TIMEOUT_S:
                raise OpmdError("The daemon's samples have stopped. Check `opmd status`.")
            progress((status["sample"] - first) / (stop - first))
            time.sleep(2 * POLL_S)
            status = self._history.request("status")
        raw = self._history.span("raw", len(self.layout), first, stop)
        return replace(raw, events=(*self._history.bad_at(first), *raw.events))

    def set_head(self, head: Layout | None) -> None:
        """Have the recordings that begin from now on carry this head, or else the configured."""
        fields = {} if head is None else head.head_map()
        if len(shape := fields.get("head_shape", ())) > _MAX_SHAPE_POINTS:
            fields["head_shape"] = kept = shape[:: -(-len(shape) // _MAX_SHAPE_POINTS)]
            log.warning(
                "Warning: the daemon takes %d of the head shape's %d points. To export them all, "
                "write a file with -o, and pass it as --layout.",
                *(len(kept), len(shape)),
            )
        if recorders := self._history.request("head", **fields)["recorders"]:
            log.warning(
                "Warning: the run that %s is recording keeps the head that it began with. Start "
                "another, or write a file with -o and pass it to `opmd export` as --layout.",
                listing(recorders),
            )
