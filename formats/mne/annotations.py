"""Events as MNE's annotations, and back."""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ...core.events import Event
from ...core.spans import bad_channels, bad_spans
from ..tables.events import checked_event
from ..tables.text import to_json

if TYPE_CHECKING:
    from mne import Annotations
    from mne.io import BaseRaw


def to_annotations(
    events: Sequence[Event], names: Collection[str], rate: float, first: int, stop: int
) -> "Annotations":
    """Onsets count from the sample `first`. Each annotation carries its whole event as an extra.

    MNE leaves out epochs under a description that starts with BAD: gaps, bursts, and the masked
    spans of channels that are not listed as bad.
    """
    import mne

    spans = {id(span.event): span for span in bad_spans(events, first, stop)}
    listed = bad_channels(events, first, stop)
    columns: list[tuple[float, float, str, tuple[str, ...], dict[str, Any]]] = []
    for event in events:
        fields, description = event.fields, _description(event)
        start = event.sample
        end = start + fields.get("samples", 0) + fields.get("duration_s", 0) * rate
        if span := spans.get(id(event)):
            if (span.first, span.stop, fields.get("reason")) == (first, stop, "operator"):
                continue
            start, end = span.first, span.stop
            description = description if span.channel in listed else f"BAD_{description}"
        if start >= stop or (start < first and end <= first):
            continue
        start, end = max(start, first), min(end, stop)
        about = fields.get("channels") or ([fields.get("channel")] * (event.kind == "channel"))
        channels = tuple(str(name) for name in about if name in names)
        # FIF holds Latin-1, and MNE stores other letters as character references.
        stored = description.encode("latin-1", "xmlcharrefreplace").decode("latin-1")
        extra = {"opmd": to_json(event.to_map()), "opmd_description": stored}
        columns.append(((start - first) / rate, (end - start) / rate, description, channels, extra))
    onsets, durations, descriptions, channels, extras = (
        zip(*columns, strict=True) if columns else [()] * 5
    )
    return mne.Annotations(onsets, durations, descriptions, ch_names=channels, extras=list(extras))


def from_annotations(raw: "BaseRaw") -> list[Event]:
    """Other people's annotations become markers, and their acquisition skips gaps."""
    rate, events = raw.info["sfreq"], []
    annotations = raw.annotations
    for onset, duration, text, channels, extra in zip(
        annotations.onset,
        annotations.duration,
        annotations.description,
        annotations.ch_names,
        annotations.extras,
        strict=True,
    ):
        sample = raw.first_samp + round((onset - raw.first_time) * rate)
        if event := _embedded_event(extra, str(text), sample, raw.first_samp):
            events.append(event)
        elif text.upper() == "BAD_ACQ_SKIP":
            events.append(
                Event(sample, "gap", {"samples": round(duration * rate), "reason": "skip"})
            )
        else:
            fields = {"text": str(text), "duration_s": float(duration), "channels": list(channels)}
            events.append(Event(sample, "marker", {key: x for key, x in fields.items() if x}))
    return events


def _embedded_event(extra: Any, description: str, sample: int, first: int) -> Event | None:
    """The event in an annotation's extras, unless someone has since moved or renamed that."""
    with suppress(KeyError, ValueError, TypeError):
        event = checked_event(json.loads(extra["opmd"]))
        # FIF holds onsets in single precision.
        unmoved = abs(max(event.sample, first) - sample) <= 1 + 1e-7 * sample
        if unmoved and description == extra["opmd_description"]:
            return event
    return None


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
        case "channel":
            state = fields.get("reason", "bad") if fields.get("bad") else "good"
            return f"channel/{'warning' if 'warning' in fields else state}/{fields.get('channel')}"
        case _:
            return f"{event.kind}/{fields.get('stage') or fields.get('state') or 'change'}"
