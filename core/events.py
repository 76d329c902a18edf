"""Things that happen at a sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Kind = Literal["trigger", "marker", "gap", "channel", "model", "device", "burst"]

FORCED_REASONS = ("operator", "sensor")
"""The reasons for masking a channel that its samples do not show."""


@dataclass(frozen=True, slots=True)
class Event:
    """`fields` holds plain values only, so that it survives msgpack and JSON alike."""

    sample: int
    kind: Kind
    fields: Mapping[str, Any] = field(default_factory=dict)

    def to_map(self) -> dict[str, Any]:
        return {**self.fields, "sample": self.sample, "kind": self.kind}

    @classmethod
    def from_map(cls, message: Mapping[str, Any]) -> "Event":
        fields = {key: value for key, value in message.items() if key not in ("sample", "kind")}
        return cls(message["sample"], message["kind"], fields)
