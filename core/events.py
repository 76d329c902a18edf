"""Events: triggers, markers, gaps and changes of state, each at a sample index."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Kind = Literal[
    "trigger", "marker", "gap", "channel", "model", "device", "burst", "repair", "restart"
]

FORCED_REASONS = ("operator", "sensor")
"""The reasons for which a channel is forced bad, whatever its samples show."""


@dataclass(frozen=True, slots=True)
class Event:
    """An event at a sample: a trigger, a marker, a gap or a change of state.

    Attributes
    ----------
    sample : int
        Its sample index, which is the same instant in every stream.
    kind : str
        "trigger", "marker", "gap", "channel", "model", "device", "burst", "repair" or "restart".
    fields : mapping
        What docs/protocol.md lists for the kind, such as a trigger's `channel` and `code`. The
        values are plain, so that they survive msgpack and JSON alike.
    """

    sample: int
    kind: Kind
    fields: Mapping[str, Any] = field(default_factory=dict)

    def to_map(self) -> dict[str, Any]:
        return {**self.fields, "sample": self.sample, "kind": self.kind}

    @classmethod
    def from_map(cls, message: Mapping[str, Any]) -> "Event":
        fields = {key: value for key, value in message.items() if key not in ("sample", "kind")}
        return cls(message["sample"], message["kind"], fields)


DEFAULT_THRESHOLD_V = 2.0


@dataclass(frozen=True)
class TriggerLine:
    """How the values of one trigger line become `trigger` events."""

    kind: Literal["analog", "bit", "code"] = "analog"
    threshold: float = DEFAULT_THRESHOLD_V
    """Between the two levels. It is also what makes a coded line a bit of a group."""
    idles_high: bool = False
    idle_code: int = 0
    """The value of a coded line between its triggers."""
    doubt: str | None = None
    """If it could be read in another way: the rest of a sentence that starts with its name."""


TriggerLines = Mapping[str, TriggerLine]
"""By the name of the channel."""
