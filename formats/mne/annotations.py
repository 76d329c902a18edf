"""Events as MNE's annotations, and back."""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.events import Event
from ...core.spans import bad_channels, bad_spans
from ..tables.events import checked_event, from_label
from ..tables.text import to_json

if TYPE_CHECKING:
    from mne import Annotations
    from mne.io import BaseRaw


class Labelled(NamedTuple):
    """An event as other programs see it: a description, from one sample index to another."""

    event: Event
    first: int
    stop: float
    description: str
    channels: tuple[str, ...]


def labelled(
    events: Sequence[Event], names: Collection[str], rate: float, first: int, stop: int
) -> Iterator[Labelled]:
    """The events within the samples from `first` to `stop`, cut to fit.

    MNE leaves out epochs under a description that starts with BAD: gaps, bursts, and the masked
    spans of channels that are not listed as bad.
    """
    spans = {id(span.event): span for span in bad_spans(events, first, stop)}
    listed = bad_channels(events, first, stop)
    for event in events:
        fields, description = event.fields, _description(event)
        start, end = event.sample, _end(event, rate)
        if span := spans.get(id(event)):
            if (span.first, span.stop, fields.get("reason")) == (first, stop, "operator"):
                continue
            start, end = span.first, span.stop
            description = description if span.channel in listed else f"BAD_{description}"
        # MNE puts a join, and a user a last remark, just after the last sample.
        if start >= stop + (event.kind == "marker") or (start < first and end <= first):
            continue
        about = fields.get("channels") or ([fields.get("channel")] * (event.kind == "channel"))
        channels = tuple(str(name) for name in about if name in names)
        yield Labelled(event, max(start, first), min(end, stop), description, channels)


def to_annotations(
    events: Sequence[Event], names: Collection[str], rate: float, first: int, stop: int
) -> "Annotations":
    """Onsets count from the sample `first`. Each annotation carries its whole event as an extra."""
    import mne

    found = list(labelled(events, names, rate, first, stop))
    return mne.Annotations(
        [(each.first - first) / rate for each in found],
        [(each.stop - each.first) / rate for each in found],
        [each.description for each in found],
        ch_names=[each.channels for each in found],
        extras=[
            {"opmd": to_json(each.event.to_map()), "opmd_description": as_stored(each.description)}
            for each in found
        ],
    )


def as_stored(description: str) -> str:
    """FIF holds Latin-1, and MNE stores other letters as character references."""
    return description.encode("latin-1", "xmlcharrefreplace").decode("latin-1")


def from_annotations(raw: "BaseRaw", first: int) -> list[Event]:
    """The events of a Raw whose first sample has the index `first`.

    Other people's annotations become markers, and their acquisition skips gaps.
    """
    rate, events = raw.info["sfreq"], []
    annotations, stop = raw.annotations, first + int(raw.n_times)
    for onset, duration, text, channels, extra in zip(
        annotations.onset,
        annotations.duration,
        map(str, annotations.description),
        annotations.ch_names,
        annotations.extras,
        strict=True,
    ):
        sample = first + round((onset - raw.first_time) * rate)
        event = from_label(sample, text, float(duration), list(map(str, channels)), rate)
        if own := _embedded_event(extra, text):
            # FIF holds the start and the end in single precision.
            slack = 2.4e-7 * (onset + duration) * rate
            event = _as_edited(own, event, duration * rate, rate, (first, stop), slack)
        events.append(event)
    return events


def _embedded_event(extra: Any, description: str) -> Event | None:
    """The event in an annotation's extras, unless someone has since renamed that."""
    with suppress(KeyError, ValueError, TypeError):
        if description == extra["opmd_description"]:
            return checked_event(json.loads(extra["opmd"]))
    return None


def _as_edited(
    own: Event, seen: Event, length: float, rate: float, ends: tuple[int, int], slack: float
) -> Event:
    """Our own event, at the place and with the length that its annotation has now."""
    start, end = (min(max(at, ends[0]), ends[1]) for at in (own.sample, _end(own, rate)))
    # The length of a channel's bad span follows from the event that ends it.
    has_length = own.kind in ("marker", "gap", "burst")
    is_resized = has_length and abs(end - start - length) > 0.5 + slack
    if abs(start - seen.sample) <= slack + 0.5 and not is_resized:
        return own
    fields = dict(own.fields)
    if is_resized or start != own.sample:
        if "samples" in fields:
            fields["samples"] = round(length)
        elif has_length:
            fields["duration_s"] = length / rate
    return Event(seen.sample, own.kind, fields)


def _end(event: Event, rate: float) -> float:
    return event.sample + event.fields.get("samples", 0) + event.fields.get("duration_s", 0) * rate


def _description(event: Event) -> str:
    fields = event.fields
    match event.kind:
        case "marker":
            # FIF keeps this sequence for its own use.
            text = str(fields.get("text") or "marker").replace("{COLON}", "{colon}")
            return "".join(c if c.isprintable() else " " for c in text)
        case "trigger":
            return f"{fields.get('channel', 'trigger')}/{fields.get('code', 1)}"
        case "gap":
            return "BAD_ACQ_SKIP" if fields.get("reason") == "skip" else "BAD_gap"
        case "burst":
            return "BAD_burst"
        case "repair":
            return f"repair/{fields.get('source', 'transient')}"
        case "channel":
            state = fields.get("reason", "bad") if fields.get("bad") else "good"
            return f"channel/{'warning' if 'warning' in fields else state}/{fields.get('channel')}"
        case _:
            return f"{event.kind}/{fields.get('stage') or fields.get('state') or 'change'}"
