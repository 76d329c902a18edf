"""A bridge to Lab Streaming Layer: a stream and its events go out, and markers come in."""

import logging
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from ..core.block import Block
from ..core.errors import ConfigError, OpmdError
from ..core.events import Event
from ..core.layout import Layout
from ..core.wall_clock import wall_ns
from .control import Control, DaemonTimeout
from .subscriber import Subscriber

log = logging.getLogger(__name__)

_POLL_S = 0.2
_CONNECT_S = 5.0
_BUFFER_S = 120
_TYPES = {"primary": "mag", "reference": "ref_meg", "trigger": "stim", "aux": "misc"}
_LABEL_FIELDS = {
    "trigger": ("channel", "code"),
    "gap": ("samples",),
    "burst": ("samples",),
    "device": ("state",),
    "model": ("origin",),
}


def bridge(
    control: Control, stream: str, name: str, markers: Sequence[str], stop: threading.Event
) -> None:
    """Publish and read markers until `stop` is set, through any restart of the daemon."""
    if own := {name, f"{name}-events"}.intersection(markers):
        raise ConfigError(f"{own.pop()} is this bridge's own outlet. Name the stimulus program's.")
    _library()
    with Subscriber(stream, control.address, key=control.key) as subscriber:
        if markers and not subscriber.description["operator"]:
            raise ConfigError("A read-only key cannot add markers. Give an operator's --key.")
        source = f"opmd {socket.gethostname()} {control.address} {stream}"
        outlets = _Outlets(name, source, subscriber.layout, subscriber.rate)
        finders = [_start(_find_senders, inlet, control, stop) for inlet in dict.fromkeys(markers)]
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
        for finder in finders:
            finder.join(_CONNECT_S)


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


def _start(target: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, daemon=True)
    thread.start()
    return thread


def _library() -> ModuleType:
    try:
        from mne_lsl import lsl
    except (ImportError, RuntimeError) as error:
        raise OpmdError(
            f"Lab Streaming Layer is not available ({error}). It needs an extra: "
            "pip install 'opmd[lsl]'."
        ) from error
    return lsl


def _epoch_ns() -> int:
    """The Unix time at which LSL's clock read zero. It moves when the system's clock is set."""
    clock = _library().local_clock
    readings = [(clock(), wall_ns(), clock()) for _ in range(3)]
    before, unix_ns, after = min(readings, key=lambda reading: reading[2] - reading[0])
    return unix_ns - round((before + after) / 2 * 1e9)


class _Outlets:
    """The two LSL outlets of a stream: its samples, and its events as strings."""

    def __init__(self, name: str, source: str, layout: Layout, rate: float) -> None:
        lsl = _library()
        self.layout, self.rate = layout, rate
        info = lsl.StreamInfo(name, "MEG", len(layout), rate, "float32", source)
        _describe_channels(info, layout)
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


def _describe_channels(info: Any, layout: Layout) -> None:
    """Types are MNE's, and locations in millimetres."""
    channels = info.desc.append_child("channels")
    for channel in layout.channels:
        node = channels.append_child("channel")
        node.append_child_value("label", channel.name)
        node.append_child_value("type", _TYPES[channel.kind])
        node.append_child_value("unit", channel.unit)
        vectors = (("location", channel.position, 1000), ("orientation", channel.orientation, 1))
        for tag, vector, scale in vectors:
            if vector is not None:
                child = node.append_child(tag)
                for axis, value in zip("XYZ", vector, strict=True):
                    child.append_child_value(axis, f"{scale * value:.6g}")


def _find_senders(name: str, control: Control, stop: threading.Event) -> None:
    """Read each sender of that name. It may start after the bridge, and may be started again.

    The search never rests, because an inlet does not always learn that its sender has gone.
    """
    lsl = _library()
    log.info("Looking for the marker stream %s.", name)
    readers: dict[str, tuple[threading.Thread, threading.Event]] = {}
    while not stop.is_set():
        # Matched here, since LSL would put the name into a query, where a quote breaks it.
        try:
            found = {info.uid: info for info in lsl.resolve_streams(1.0) if info.name == name}
        except Exception:
            log.exception("The search for %s failed. The bridge tries again.", name)
            stop.wait(_CONNECT_S)
            continue
        if any(info.sfreq for info in found.values()):
            log.error("%s has a sampling rate, so it holds no markers. It is ignored.", name)
            break
        readers = {uid: reader for uid, reader in readers.items() if reader[0].is_alive()}
        if newcomers := found.keys() - readers.keys():
            for uid in readers.keys() - found.keys():
                readers[uid][1].set()
        for uid in newcomers:
            retired = threading.Event()
            readers[uid] = _start(_read_markers, found[uid], control, retired), retired
    for thread, retired in readers.values():
        retired.set()
        thread.join(_CONNECT_S)


def _read_markers(info: Any, control: Control, retired: threading.Event) -> None:
    """Pass one sender's markers to the daemon. If this thread ends, the search starts another."""
    inlet = _library().StreamInlet(info, recover=False)
    try:
        # The clocks are compared first: the sender sees a consumer only once markers can be placed.
        offset_s = inlet.time_correction(_CONNECT_S)
        log.info("Reading markers from %s.", info.name)
        while not retired.is_set():
            try:
                values, stamp = inlet.pull_sample(_POLL_S)
                # A program that ends with its last marker cannot be asked for the time any more.
                with suppress(RuntimeError, TimeoutError):
                    offset_s = inlet.time_correction(0.0)
                if stamp is not None:
                    words = (v if isinstance(v, str) else str(v).removesuffix(".0") for v in values)
                    unix_ns = _epoch_ns() + round((stamp + offset_s) * 1e9)
                    control.request("mark", text=" ".join(words), time=unix_ns)
            except (OpmdError, UnicodeError) as error:
                log.warning("A marker from %s is lost. %s", info.name, error)
    except (RuntimeError, TimeoutError):
        log.warning("The marker stream %s has gone. The bridge waits for it.", info.name)
