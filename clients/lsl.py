"""A bridge to Lab Streaming Layer: a stream and its events go out, and markers come in."""

import logging
import socket
import threading
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from ..core.block import Block
from ..core.errors import ConfigError, listing
from ..core.events import Event
from ..core.layout import Layout
from ..core.wall_clock import wall_ns
from ..formats.lsl import OWN_SOURCE, MarkerReader, import_lsl
from ..formats.mne.info import to_info
from .control import Control, DaemonTimeout
from .subscriber import Subscriber

log = logging.getLogger(__name__)

_POLL_S = 0.2
_BUFFER_S = 120
_LABEL_FIELDS = {
    "trigger": ("channel", "code"),
    "gap": ("samples",),
    "burst": ("samples",),
    "repair": ("samples", "source"),
    "device": ("state",),
    "model": ("origin",),
}


def bridge(
    control: Control, stream: str, name: str, markers: Sequence[str], stop: threading.Event
) -> None:
    """Publish and read markers until `stop` is set, through any restart of the daemon."""
    if own := {name, f"{name}-events"}.intersection(markers):
        raise ConfigError(f"{own.pop()} is this bridge's own outlet. Name the stimulus program's.")
    import_lsl()
    reader = MarkerReader(lambda info: info.name in markers, partial(_mark, control))
    with Subscriber(stream, control.address, key=control.key) as subscriber, closing(reader):
        if markers and not subscriber.description["operator"]:
            raise ConfigError("A read-only key cannot add markers. Give an operator's --key.")
        source = f"{OWN_SOURCE}{socket.gethostname()} {control.address} {stream}"
        outlets = _Outlets(name, source, subscriber.layout, subscriber.rate)
        if markers:
            log.info("Looking for the marker streams %s.", listing(markers))
            reader.start()
        run_id = subscriber.run
        while not stop.is_set():
            try:
                block = subscriber.read(_POLL_S)
            except DaemonTimeout as error:
                log.warning("%s The bridge goes on waiting.", error)
                continue
            if subscriber.run != run_id:
                run_id = subscriber.run
                if (subscriber.layout, subscriber.rate) != (outlets.layout, outlets.rate):
                    outlets = _Outlets(name, source, subscriber.layout, subscriber.rate)
            if block is not None:
                outlets.push(block)


def label(event: Event) -> str:
    """A marker's text, or the kind and its details joined by slashes, as MNE tags events."""
    fields = event.fields
    if event.kind == "marker":
        return fields["text"]
    if event.kind == "channel":
        state = "warning" if "warning" in fields else "bad" if fields["bad"] else "good"
        return f"channel/{fields['channel']}/{state}"
    details = (str(fields[key]) for key in _LABEL_FIELDS.get(event.kind, ()) if key in fields)
    return "/".join((event.kind, *details))


def _epoch_ns() -> int:
    """The Unix time at which LSL's clock read zero. It moves when the system's clock is set."""
    clock = import_lsl().local_clock
    readings = [(clock(), wall_ns(), clock()) for _ in range(3)]
    before, unix_ns, after = min(readings, key=lambda reading: reading[2] - reading[0])
    return unix_ns - round((before + after) / 2 * 1e9)


class _Outlets:
    """The two LSL outlets of a stream: its samples, and its events as strings."""

    def __init__(self, name: str, source: str, layout: Layout, rate: float) -> None:
        lsl = import_lsl()
        self.layout, self.rate = layout, rate
        info = lsl.StreamInfo(name, "MEG", len(layout), rate, "float32", source)
        _describe_channels(info, layout, rate)
        events = lsl.StreamInfo(f"{name}-events", "Markers", 1, 0, "string", f"{source} events")
        self._data = lsl.StreamOutlet(info, max_buffered=_BUFFER_S)
        self._events = lsl.StreamOutlet(events)
        self._anchor = (0, lsl.local_clock())  # A sample, and its time on LSL's clock.
        log.info("Publishing %s (%d channels, %g Hz) and %s-events.", name, len(layout), rate, name)

    def push(self, block: Block) -> None:
        if block.samples:
            self._anchor = (block.first, (block.time - _epoch_ns()) / 1e9)
            stamps = self._stamp(np.arange(block.first, block.stop))
            if block.samples == 1:
                self._data.push_sample(block.data[:, 0], float(stamps[0]))
            else:
                self._data.push_chunk(np.array(block.data.T, order="C"), stamps)
        for event in block.events:
            self._events.push_sample([label(event)], self._stamp(event.sample))

    def _stamp(self, sample: Any) -> Any:
        first, seconds = self._anchor
        return seconds + (sample - first) / self.rate


def _describe_channels(info: Any, layout: Layout, rate: float) -> None:
    """In both dialects: mne-lsl's, and XDF's with locations in millimetres."""
    info.set_channel_info(to_info(layout, rate))
    # The one tag in which they clash. mne-lsl's power of ten would mean nothing to other readers.
    info.set_channel_units([channel.unit for channel in layout.channels])
    node = info.desc.child("channels").child("channel")
    for channel in layout.channels:
        vectors = (("location", channel.position, 1000), ("orientation", channel.orientation, 1))
        for tag, vector, scale in vectors:
            if vector is not None:
                child = node.append_child(tag)
                for axis, value in zip("XYZ", vector, strict=True):
                    child.append_child_value(axis, f"{scale * value:.6g}")
        node = node.next_sibling()


def _mark(control: Control, text: str, stamp: float) -> None:
    control.request("mark", text=text, time=_epoch_ns() + round(stamp * 1e9))
