"""Spans of samples that follow from events: gaps, joins, bad stretches and bad channels."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from .events import Event

# A file lists a channel as bad if it was masked for more than this fraction of it. Chosen by
# judgement, not tuned on data: beyond it, dropping the channel costs less than dropping the time.
_MAX_MASKED_FRACTION = 0.2
# What MNE, EEGLAB, BrainVision and our own readers call a place where two recordings meet.
_JOIN = re.compile(r"EDGE.*|(?i:edge|((edge|bad)[ _])?boundary|new segment/.*|bad_time_jump)")


class BadSpan(NamedTuple):
    """The samples from `first` to `stop`, during which one channel was bad."""

    event: Event
    """The event that opened the span."""
    channel: str
    first: int
    stop: int


class BadStretch(NamedTuple):
    """The samples from `first` to `stop`, which a marker calls bad."""

    first: int
    stop: int
    channels: tuple[str, ...]
    """Empty if it concerns them all."""


def is_join(event: Event) -> bool:
    """Whether this marker says that its sample does not follow on from the one before."""
    return event.kind == "marker" and bool(_JOIN.fullmatch(str(event.fields.get("text"))))


def bad_stretches(events: Iterable[Event], rate: float) -> list[BadStretch]:
    """The markers that last a while and whose text starts with BAD, in any case, as in MNE."""
    return [
        BadStretch(event.sample, event.sample + samples, tuple(event.fields.get("channels", ())))
        for event in events
        if event.kind == "marker"
        and str(event.fields.get("text")).upper().startswith("BAD")
        and (samples := round(event.fields.get("duration_s", 0) * rate)) > 0
    ]


def gaps(events: Iterable[Event]) -> list[tuple[int, int]]:
    """(first, stop) of lost samples: sorted, and merged where they touch."""
    return _merged(
        (e.sample, e.sample + e.fields.get("samples", 0)) for e in events if e.kind == "gap"
    )


def _merged(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for first, stop in sorted(spans):
        if merged and first <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        elif stop > first:
            merged.append((first, stop))
    return merged


def segments(
    events: Iterable[Event], first: int, stop: int, without: Iterable[BadStretch] = ()
) -> list[tuple[int, int]]:
    """(first, stop) of each unbroken range of samples between the gaps and the joins.

    Those stretches of `without` that concern all channels are left out too.
    """
    events = list(events)
    holes = _merged([*gaps(events), *((s.first, s.stop) for s in without if not s.channels)])
    edges = [first, *(min(max(at, first), stop) for hole in holes for at in hole), stop]
    joins = sorted({event.sample for event in events if is_join(event)})
    return [
        ends
        for start, end in zip(edges[::2], edges[1::2], strict=True)
        if start < end
        for ends in pairwise([start, *(at for at in joins if start < at < end), end])
    ]


def bad_spans(events: Iterable[Event], first: int, stop: int) -> list[BadSpan]:
    """When each channel was masked, within the samples from `first` to `stop`.

    What a chain masks in its own stream has spans of its own, which may overlap the others.
    """
    opened: dict[tuple[str, str | None], Event] = {}
    spans = []
    for event in sorted(events, key=lambda event: event.sample):
        name = event.fields.get("channel", "")
        if event.kind != "channel" or "warning" in event.fields or event.sample >= stop:
            continue
        key = name, event.fields.get("stream")
        if event.fields.get("bad"):
            opened.setdefault(key, event)
        elif (since := opened.pop(key, None)) and event.sample > first:
            spans.append(BadSpan(since, name, max(since.sample, first), event.sample))
    return spans + [BadSpan(e, key[0], max(e.sample, first), stop) for key, e in opened.items()]


def masked_within(spans: Iterable[BadSpan], first: int, stop: int) -> set[str]:
    """The channels that are masked at any of these samples."""
    return {span.channel for span in spans if span.first < stop and span.stop > first}


def bad_channels(events: Iterable[Event], first: int, stop: int) -> set[str]:
    """The channels that a file lists as bad: those masked for over a fifth of its length."""
    masked: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for span in bad_spans(events, first, stop):
        masked[span.channel].append((span.first, span.stop))
    lengths = {name: sum(b - a for a, b in _merged(spans)) for name, spans in masked.items()}
    return {name for name in lengths if lengths[name] > _MAX_MASKED_FRACTION * (stop - first)}


def with_listed_bad(
    events: Iterable[Event], listed: Iterable[str], first: int, stop: int
) -> tuple[Event, ...]:
    """Sort `events`, and add one for each channel listed as bad that they do not account for."""
    events = list(events)
    known = bad_channels(events, first, stop)
    marks = [
        Event(first, "channel", {"channel": name, "bad": True, "reason": "operator"})
        for name in listed
        if name not in known
    ]
    marked = {mark.fields["channel"] for mark in marks}
    # A recovery noted during the run must not undo a mark that was made after it.
    kept = [e for e in events if e.kind != "channel" or e.fields.get("channel") not in marked]
    return tuple(sorted(marks + kept, key=lambda event: event.sample))
