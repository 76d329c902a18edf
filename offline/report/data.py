"""A report's input: a recording, or a raw and a cleaned one, with events and bad channels."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError, listing
from ...core.events import Event
from ...core.layout import Layout
from ...core.spans import BadSpan, bad_spans, masked_within, segments
from ...formats.recording import Recording
from ...pipeline.config.schema import Config
from ..reading import InspectedRecording, triggers_of

_MIN_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class ReportData:
    """The recordings of a report, cut to the primaries and the samples that they all share."""

    recordings: dict[str, Recording]
    """By label: the raw one, then the cleaned one if there is a pair."""
    layout: Layout
    first: int
    stop: int
    events: list[Event]
    bad: list[BadSpan]

    @property
    def main(self) -> Recording:
        """The raw recording of a pair, or the only one."""
        return next(iter(self.recordings.values()))

    @property
    def rate(self) -> float:
        return self.main.rate

    @property
    def duration_s(self) -> float:
        return self.seconds(self.stop)

    def seconds(self, sample: int) -> float:
        return (sample - self.first) / self.rate

    def of_kind(self, kind: str) -> list[Event]:
        return [event for event in self.events if event.kind == kind]

    def segments(self) -> list[tuple[int, int]]:
        """(first, stop) of each unbroken range of samples that every recording has."""
        events = (event for recording in self.recordings.values() for event in recording.events)
        return segments(events, self.first, self.stop)

    def triggers(self) -> dict[str, list[int]]:
        """Samples by line and code, the most frequent first."""
        found = defaultdict(list)
        for event in self.of_kind("trigger"):
            name = f"{event.fields.get('channel')}, code {event.fields.get('code')}"
            found[name].append(event.sample)
        return dict(sorted(found.items(), key=lambda item: -len(item[1])))

    def good(self, first: int, stop: int) -> Array:
        """(primaries,) of bool: never masked within these samples."""
        masked = masked_within(self.bad, first, stop)
        return np.array([name not in masked for name in self.layout.names])

    def read(self, first: int, stop: int) -> Array:
        """(recordings, primaries, samples) in fT, with zeros for channels that are not good."""
        data = [recording.read(first, stop - first)[rows] for recording, rows in self._rows]
        # Beyond a millitesla it is no field, and its square would overflow.
        data = np.nan_to_num(np.array(data)).clip(-1e-3, 1e-3)
        return 1e15 * self.good(first, stop)[:, None] * data

    @cached_property
    def _rows(self) -> list[tuple[Recording, list[int]]]:
        """Each recording, with its row for each of the report's primaries."""
        return [(r, [*map(r.layout.index, self.layout.names)]) for r in self.recordings.values()]


def gather(
    raw: Recording, cleaned: Recording | None, config: Config, progress: Callable[[float], None]
) -> ReportData:
    """Match a pair, and inspect `raw` for the bad channels and triggers that no file lists."""
    primaries = [raw.layout.channels[row] for row in raw.layout.rows("primary")]
    first, stop, recordings = raw.first, raw.stop, {"Recording": raw}
    if cleaned:
        recordings = {"Raw": raw, "Cleaned": cleaned}
        first, stop = max(first, cleaned.first), min(stop, cleaned.stop)
        primaries = [channel for channel in primaries if channel.name in cleaned.layout.names]
        if abs(cleaned.rate / raw.rate - 1) > 1e-3 or first >= stop or not primaries:
            raise OpmdError(
                f"{raw.path} ({_outline(raw)}) and {cleaned.path} ({_outline(cleaned)}) are not "
                "a pair. Give a recording and what was cleaned from it."
            )
    if not primaries:
        raise OpmdError(f"{raw.path} has no primary channel. Check --references.")
    # A pair tells of most things twice.
    stored = [*{repr(_identity(e)): e for r in recordings.values() for e in r.events}.values()]
    events = sorted(stored + _unlisted(raw, config, stored, progress), key=lambda e: e.sample)
    layout = Layout(tuple(primaries), raw.layout.fiducials, raw.layout.device_to_head)
    within = [event for event in events if first <= event.sample < stop]
    bad = sorted(bad_spans(events, first, stop), key=lambda span: span.first)
    report = ReportData(recordings, layout, first, stop, within, bad)
    if max((b - a for a, b in report.segments()), default=0) < _MIN_SAMPLES:
        raise OpmdError(f"{raw.path} is too short for a spectrum. `opmd info` describes it.")
    return report


def _identity(event: Event) -> tuple[object, ...]:
    fields = {key: value for key, value in event.fields.items() if key not in ("id", "run")}
    return event.sample, event.kind, sorted(fields.items())


def _outline(recording: Recording) -> str:
    names = listing(recording.layout.names, limit=2)
    return f"{recording.rate:g} Hz, samples {recording.first} to {recording.stop}, {names}"


def _unlisted(
    recording: Recording, config: Config, stored: list[Event], progress: Callable[[float], None]
) -> list[Event]:
    """Bad channels and triggers of which the files say nothing."""
    has_triggers = any(event.kind == "trigger" for event in stored)
    known = {
        (e.fields.get("channel"), "warning" in e.fields) for e in stored if e.kind == "channel"
    }
    found = [] if has_triggers else triggers_of(recording, config)
    for block in InspectedRecording(recording, config).blocks():
        for event in block.events:
            if (event.fields.get("channel"), "warning" in event.fields) not in known:
                found.append(event)
        progress((block.stop - recording.first) / recording.samples)
    return found
