"""A chain's state as plain values, and the events that tell of its changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.changes import Model, Recalibration
from ..core.events import Event
from ..dsp.chain.chain import Chain

_COMPONENTS_IN_AN_EVENT = 8


@dataclass(frozen=True)
class ChainStatus:
    """A snapshot of a `Chain`. It crosses a pipe at each change, so it holds no layout."""

    delay: int
    hop: int
    hop_offset: int
    stages: list[dict[str, Any]]
    components: list[dict[str, Any]]
    """What is being removed, strongest first."""
    warning: str | None
    """Given if every stage that should remove interference is skipped."""

    @classmethod
    def of(cls, chain: Chain, components: bool = True) -> "ChainStatus":
        """Take the snapshot. Listing the `components` is the part that takes time."""
        found = [
            part | {"pattern": np.asarray(part.get("pattern", ()), np.float32)}
            for part in (chain.components() if components else ())
        ]
        found.sort(key=lambda part: -(part.get("strength_db") or 0))
        skipped = chain.skipped()
        reasons = [skipped.get(stage.name) for stage in chain.stages if not stage.is_temporal]
        idle = reasons and all(reasons)
        warning = f"NO INTERFERENCE IS BEING REMOVED. {reasons[-1]}" if idle else None
        return cls(chain.delay, chain.hop, chain.hop_offset, chain.describe(), found, warning)

    def strongest(self, count: int) -> list[dict[str, Any]]:
        """The first components, without their patterns."""
        return [{k: v for k, v in c.items() if k != "pattern"} for c in self.components[:count]]


def model_event(change: Model | Recalibration, status: ChainStatus) -> Event:
    """The event for a model or calibration that has taken effect."""
    live = isinstance(change, Model)
    due = change.due if live else change.sample
    fields = {
        "origin": "live" if live else "calibration",
        "stage": change.stage if live else None,
        "due": due,
        "late": change.sample > due,
        "removing": status.strongest(_COMPONENTS_IN_AN_EVENT),
    }
    return Event(change.sample, "model", fields)


def of_stream(event: Event, stream: str) -> Event:
    """A stage's event, marked with the stream in which it happened."""
    return replace(event, fields={**event.fields, "stream": stream})
