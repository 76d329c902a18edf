"""The reader of an LSL stream and of the marker streams that go with it."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.errors import ConfigError, listing
from ...core.events import Event
from ...formats.lsl import OWN_SOURCE, SEARCH_S, MarkerReader, import_lsl
from ..base import SourceInfo
from ..network.channels import in_si, scaled
from ..network.peer import POLL_S, Chunk, Peer, PeerLost, check_size, marker
from .gaps import GapFinder
from .metadata import parse_channels
from .settings import LslSettings

_DEFAULT_TYPES = ("meg", "mag")
# What the library holds for us if the daemon falls behind.
_BUFFER_S = 120
_MAX_WAITING_MARKERS = 100_000


class LslPeer(Peer):
    """A reader that keeps to the name and the machine of the stream that it found first.

    LSL's own recovery is off: it would join a restarted sender without reading its metadata again.
    """

    def __init__(self, settings: LslSettings) -> None:
        self._settings = settings
        self.title = settings.title()
        self._name = self._host = None
        self._inlet: Any = None
        self._gaps: GapFinder | None = None
        # The time of the next sample on the sender's clock, and what takes that clock to ours.
        # Each is NaN until the present connection has shown it.
        self._next_stamp = self._offset_s = math.nan
        self._markers: deque[tuple[str, float]] = deque(maxlen=_MAX_WAITING_MARKERS)
        self._marker_reader = MarkerReader(self._holds_markers, self._keep_marker)

    def connect(self) -> SourceInfo:
        info, timeout_s = self._find(), self._settings.timeout_s
        title = f"The LSL stream {info.name}"
        if not info.sfreq or info.dtype == "string":
            raise ConfigError(
                f"{title} has no sampling rate or no numbers. Name the stream of the samples; "
                "one of markers goes into lsl.markers."
            )
        check_size(title, info.n_channels, info.sfreq)
        try:
            self._inlet = import_lsl().StreamInlet(info, max_buffered=_BUFFER_S, recover=False)
            self._inlet.open_stream(timeout_s)
            xml = self._inlet.get_sinfo(timeout_s).as_xml
        except UnicodeDecodeError as error:
            xml = error.object.decode("latin-1")
        except (RuntimeError, TimeoutError) as error:
            raise PeerLost(f"{title} does not answer. Check any firewall.") from error
        layout, self._scale = in_si(parse_channels(xml, info.n_channels), self._settings, "lsl")
        self.title, self._name, self._host, self._rate = title, info.name, info.hostname, info.sfreq
        self._gaps = self._gaps or GapFinder(info.sfreq, self._settings.min_gap_s)
        self._next_stamp = self._offset_s = math.nan
        if self._settings.markers != ():
            self._marker_reader.start()
        details = {"driver": "lsl", "name": info.name, "type": info.stype, "host": info.hostname}
        return SourceInfo(layout, info.sfreq, details=details)

    def receive(self) -> Iterator[Chunk]:
        try:
            arrived = self._pull()
        except RuntimeError as error:
            yield from self._chunks(final=True, queued=0)
            raise PeerLost(f"{self.title} has gone. Check the program that sends it.") from error
        yield from self._chunks(final=not arrived, queued=self._inlet.samples_available)

    def disconnect(self) -> None:
        inlet, self._inlet = self._inlet, None
        if inlet is not None:
            inlet.close_stream()

    def close(self) -> None:
        self.disconnect()
        self._marker_reader.close()

    def _find(self) -> Any:
        lsl, name = import_lsl(), self._name
        # Asking by name ends at the first answer. LSL cannot put a quote into that query.
        by_name = lsl.resolve_streams(SEARCH_S, name=name) if name and "'" not in name else []
        streams = by_name if any(map(self._is_sought, by_name)) else lsl.resolve_streams(SEARCH_S)
        found = [info for info in streams if self._is_sought(info)]
        if not found:
            seen = f"There is only {_listed(streams)}" if streams else "No stream is announced"
            raise PeerLost(
                f"{self.title} is not on the network. {seen}. Start the program that sends it, "
                "and check [lsl] and any firewall."
            )
        if len(found) > 1:
            error = PeerLost if name else ConfigError
            raise error(
                f"More than one LSL stream has {self._settings.criteria()}: {_listed(found)}. "
                "Choose one with lsl.name or lsl.source_id."
            )
        return found[0]

    def _is_sought(self, info: Any) -> bool:
        settings = self._settings
        types = (settings.type.casefold(),) if settings.type else _DEFAULT_TYPES
        named = settings.name or settings.source_id
        # The bridge keeps its outlets while this daemon starts again. They are not its source.
        if not named and info.source_id.startswith(OWN_SOURCE):
            return False
        return (
            (self._name or settings.name) in (None, info.name)
            and self._host in (None, info.hostname)
            and settings.source_id in (None, info.source_id)
            and bool((named and not settings.type) or info.stype.casefold() in types)
        )

    def _pull(self) -> bool:
        """Wait for one sample, and take those behind it. A pull that waits longer can lose some."""
        assert self._gaps is not None
        values, stamp = self._inlet.pull_sample(POLL_S)
        if stamp is None:
            return False
        self._gaps.add(values[None], np.array([stamp]))
        values, stamps = self._inlet.pull_chunk(0.0, math.ceil(POLL_S * self._rate))
        if len(stamps):
            self._gaps.add(values, stamps)
        return True

    def _chunks(self, final: bool, queued: int) -> Iterator[Chunk]:
        assert self._gaps is not None
        for values, stamps, lost in self._gaps.release(final):
            self._next_stamp = stamps[-1] + 1 / self._rate
            yield Chunk(scaled(values.T, self._scale), lost, self._gaps.held + queued)
        with suppress(RuntimeError, TimeoutError):
            self._offset_s = self._inlet.time_correction(0.0)
        next_at = self._next_stamp + self._offset_s
        if self._markers and not self._gaps.held and math.isfinite(next_at):
            yield Chunk(np.empty((len(self._scale), 0)), events=self._place_markers(next_at))

    def _place_markers(self, next_at: float) -> list[Event]:
        """Counted from the next sample, which this machine's LSL clock puts at `next_at`."""
        events = []
        for _ in range(len(self._markers)):
            text, stamp = self._markers.popleft()
            ahead = (stamp - next_at) * self._rate
            events.append(marker(round(ahead) if math.isfinite(ahead) else 0, text))
        return events

    def _keep_marker(self, text: str, stamp: float) -> None:
        if text:
            self._markers.append((text, stamp))

    def _holds_markers(self, info: Any) -> bool:
        companion = info.hostname == self._host and info.name in (
            f"{self._name}-annotations",
            f"{self._name}-events",
        )
        # Any other outlet of opmd's may be this daemon's own, whose events would go round for ever.
        if info.source_id.startswith(OWN_SOURCE) and not companion:
            return False
        if self._settings.markers is None:
            return companion or (info.stype.casefold() == "markers" and not info.sfreq)
        return info.name in self._settings.markers


def _listed(streams: list[Any]) -> str:
    return listing(f"{s.name!r} (type {s.stype!r}, source id {s.source_id!r})" for s in streams)
