"""Descriptions of chains, calibrations and events, for `opmd check` and the logs."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from ..core.changes import Calibration
from ..core.errors import listing
from ..core.events import Event
from ..core.layout import Layout
from ..dsp.stages.gradiometer.settings import NO_REFERENCES

if TYPE_CHECKING:
    from .chain_status import ChainStatus


def describe_layout(layout: Layout, rate: float) -> str:
    kinds = Counter(channel.kind for channel in layout.channels)
    counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    return f"{len(layout)} channels ({counts}) at {rate:g} Hz"


def describe_chains(
    statuses: Mapping[str, "ChainStatus"], rate: float, delay_s: float = 0
) -> Iterator[str]:
    """A line for each stream, then the skipped stages and the notes."""
    remarks: dict[str, None] = {}
    for stream, status in statuses.items():
        steps = []
        for stage in status.stages:
            name = stage["name"]
            if stage["aside"]:
                steps.append(f"{name} (skipped)")
                remarks[f"{name} is skipped. {stage['aside']}"] = None
            elif stage["absorbed_by"]:
                steps.append(f"{name} (within {stage['absorbed_by']})")
            else:
                steps.append(f"{name} ({1e3 * stage['delay']:.0f} ms)" if stage["delay"] else name)
            remarks.update(dict.fromkeys(f"{name}: {note}" for note in stage["notes"]))
        delay_ms = 1e3 * (delay_s + status.delay / rate)
        yield f"{stream:<6}{' -> '.join(steps) or 'no stages'}; delay {round(delay_ms, 1):g} ms"
    yield from remarks


def how_to_name_references(status: "ChainStatus", source: str | None = None) -> Iterator[str]:
    """A line if a stage lacks references, for a live `source` by its name, or else for a file."""
    if source != "simulate" and any(stage["aside"] == NO_REFERENCES for stage in status.stages):
        remedy = "name them with --references"
        if source == "ni":
            remedy = 'give them kind="reference" in ni.channels'
        elif source:
            remedy = f"list them in {source}.references"
        yield f"If some sensors stand away from the head, {remedy}."


def describe_calibration(calibration: Calibration) -> Iterator[str]:
    good = len(calibration.channels) - len(calibration.unusable)
    yield (
        f"Calibrated {listing(calibration.stages, limit=16) or 'nothing'} from "
        f"{calibration.seconds:.1f} s of {good} channels at {calibration.rate:g} Hz."
    )
    if calibration.unusable:
        yield f"Left out as bad: {listing(calibration.unusable, limit=16)}."
    for stage, reason in calibration.skipped.items():
        yield f"Nothing for {stage}. {reason}"


def describe_events(events: Iterable[Event]) -> Iterator[str]:
    kinds: Counter[str] = Counter()
    masked: dict[str, str] = {}
    for event in events:
        kinds[event.kind] += 1
        if event.kind == "channel" and event.fields.get("bad"):
            masked.setdefault(event.fields["channel"], event.fields["reason"])
    if kinds:
        yield "Events: " + ", ".join(f"{count} {kind}" for kind, count in kinds.items()) + "."
    if masked:
        names = (f"{name} ({reason})" for name, reason in masked.items())
        yield f"Set to 0 while bad: {listing(names, limit=16)}."
