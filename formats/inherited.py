"""What the sidecars of a BIDS dataset say of a file that MNE opened. They win over its header."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import listing
from ..core.events import Event
from ..core.spans import bad_channels, is_join, with_listed_bad
from .fil.files import read_sidecar
from .fil.sidecars import ChannelTable, acquired_ns
from .mne.annotations import Labelled, as_stored, labelled
from .mne.write import stored_names
from .recording import ReadOptions, Recording
from .store.inheritance import applicable, entities, nearest
from .tables.events import from_cell, read_events
from .tables.text import normalize_name

# Keys of a `_meg.json` that describe the one file, and would be untrue of what is made from it.
_OF_THE_FILE = ("ChannelCount", "AssociatedEmptyRoom")


def apply_sidecars(recording: Recording, options: ReadOptions) -> None:
    """Apply the description, the channels, the events and the date. Outside BIDS, do nothing."""
    path = recording.path
    if described := applicable(path, "meg.json"):
        _apply_description(recording, described, options)
    if table := nearest(path, "events.tsv"):
        _apply_events(recording, table)
    if table := nearest(path, "channels.tsv"):
        _apply_channels(recording, ChannelTable(table))
    if date_ns := acquired_ns(path):
        # Some writers date the first sample; MNE-BIDS dates sample 0, as the header does.
        lead_ns = round((recording.first_samp or 0) / recording.rate * 1e9)
        offs = (recording.start_ns - date_ns, recording.start_ns - date_ns - lead_ns)
        if not recording.start_ns or min(map(abs, offs)) >= 10**9:
            recording.start_ns = date_ns + lead_ns


def _apply_description(recording: Recording, files: list[Path], options: ReadOptions) -> None:
    sidecar = read_sidecar(*files)
    recording.line_hz = sidecar.PowerLineFrequency or recording.line_hz
    stated = {
        key: value
        for key, value in (sidecar.model_extra or {}).items()
        if value != "n/a" and not key.endswith(_OF_THE_FILE)
    }
    recording.details = {**recording.details, **stated}
    if options.rate or not (rate := sidecar.SamplingFrequency):
        return
    if recording.rate == np.float32(rate):
        # The sidecar has the digits that FIF's single precision lost.
        recording.rate = rate
    elif abs(rate / recording.rate - 1) > 1e-3:
        recording.warnings.append(
            f"{files[-1].name} says {rate:g} Hz, but it is read at its own {recording.rate:g} Hz. "
            "If the sidecar is right, pass --rate."
        )


def _apply_channels(recording: Recording, table: ChannelTable) -> None:
    layout, first, stop = recording.layout, recording.first, recording.stop
    restored = {stored: name for name, stored in stored_names(layout.names).items()}
    rows = {restored.get(table.name(row), table.name(row)): row for row in table.channels}
    if strays := rows.keys() - set(layout.names):
        recording.warnings.append(
            f"{table.path.name} lists {listing(sorted(strays))}, which the recording does not have."
        )
    channels = list(layout.channels)
    for at, channel in enumerate(channels):
        if (row := rows.get(channel.name)) is None:
            continue
        kind = table.kind(row)
        # MNE-BIDS lists an OPM reference as MEGMAG, and coils that it does not know as MEGOTHER.
        is_retyped = {
            "reference": channel.is_field,
            "trigger": channel.kind == "aux",
            "aux": table.aux_type(row) in ("MISC", "EEG", "EOG", "ECG", "EMG"),
        }
        if is_retyped.get(kind):
            channels[at] = replace(channel, kind=kind)
    recording.layout = replace(layout, channels=tuple(channels))
    recording.aux_types = {**recording.aux_types, **table.aux_types()}
    recording.add_band(table.band())

    bad = {restored.get(name, name) for name in table.bad()}
    good = {name for name, row in rows.items() if table.status(row) == "good"}
    # The raw recording's table knows nothing of what the cleaning has found.
    if recording.is_cleaned and entities(table.path) != entities(recording.path):
        good = set()
    cleared = good & bad_channels(recording.events, first, stop)
    kept = [
        e for e in recording.events if e.kind != "channel" or e.fields.get("channel") not in cleared
    ]
    recording.events = with_listed_bad(kept, (n for n in layout.names if n in bad), first, stop)


def _apply_events(recording: Recording, table: Path) -> None:
    """Each row is an event. An annotation stays too, unless a row has its place or its label."""
    rate, first, stop = recording.rate, recording.first, recording.stop
    rows = read_events(table, rate, first)
    own = list(labelled(recording.events, recording.layout.names, rate, first, stop))
    places: dict[int, list[Labelled]] = {}
    for each in own:
        places.setdefault(each.first, []).append(each)
    confirmed: dict[int, Event] = {}
    added = []
    for row in rows:
        candidates = [
            each for each in places.get(row.sample, ()) if id(each.event) not in confirmed
        ]
        if same := _same_annotation(row, candidates, rate):
            columns = {"columns": row.fields["columns"]} if "columns" in row.fields else {}
            confirmed[id(same.event)] = replace(same.event, fields={**same.event.fields, **columns})
        else:
            added.append(row)
    taken, labels = {row.sample for row in added}, {row.fields.get("text") for row in rows}
    unlisted = [each for each in own if id(each.event) not in confirmed and _is_condition(each)]
    dropped = {id(e.event) for e in unlisted if e.first in taken or e.description in labels}
    if rows and (left := [e.description for e in unlisted if id(e.event) not in dropped]):
        recording.warnings.append(
            f"{table.name} lacks {len(left)} of its annotations, which are kept: "
            f"{listing(dict.fromkeys(left))}."
        )
    events = [confirmed.get(id(e), e) for e in recording.events if id(e) not in dropped] + added
    recording.events = tuple(sorted(events, key=lambda event: event.sample))


def _same_annotation(row: Event, candidates: Sequence[Labelled], rate: float) -> Labelled | None:
    text = row.fields.get("text", "BAD_ACQ_SKIP")
    length = row.fields.get("samples", 0) + row.fields.get("duration_s", 0) * rate
    for each in candidates:
        spellings = each.description, as_stored(each.description)
        is_alike = {*map(normalize_name, spellings)} & {text, from_cell(text).strip()}
        if is_alike and abs(each.stop - each.first - length) < 1:
            return each
    return None


def _is_condition(annotation: Labelled) -> bool:
    """Bad stretches, joins and changes of state hold whether or not a table lists them."""
    is_mark = annotation.description.upper().startswith("BAD") or is_join(annotation.event)
    return annotation.event.kind in ("marker", "trigger") and not is_mark
