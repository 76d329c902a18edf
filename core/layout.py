"""Which channel is which, and where it sits."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .block import Array
from .errors import OpmdError, listing, suggest

ChannelKind = Literal["primary", "reference", "trigger", "aux"]
Vector = tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class Channel:
    name: str
    kind: ChannelKind = "primary"
    unit: str = "T"
    position: Vector | None = None
    """Metres, in the frame of the sensors."""
    orientation: Vector | None = None
    """Unit vector along the sensitive axis."""
    limit: float | None = None
    """The magnitude at which the channel saturates, in its unit, where that is known."""

    @property
    def is_field(self) -> bool:
        return self.kind in ("primary", "reference")

    @property
    def is_placed(self) -> bool:
        return self.position is not None and self.orientation is not None

    def coil_frame(self) -> Array:
        """The position and the x, y and z axes, as in MNE's `loc`; all NaN unless it is placed.

        z is the sensitive axis. Nothing is known of the turn about it, so x is chosen freely.
        """
        if self.position is None or self.orientation is None:
            return np.full(12, np.nan)
        ez = np.array(self.orientation)
        ex = np.cross(np.eye(3)[np.argmin(np.abs(ez))], ez)
        ex /= np.linalg.norm(ex)
        return np.concatenate((self.position, ex, np.cross(ez, ex), ez))


@dataclass(frozen=True)
class Layout:
    """The channels of a stream, in the order of its rows."""

    channels: tuple[Channel, ...]
    fiducials: Mapping[str, Vector] = field(default_factory=dict)
    """`nasion`, `lpa` and `rpa`, in metres in the frame of the sensors."""
    device_to_head: tuple[tuple[float, ...], ...] | None = None
    """4 × 4, in metres."""

    def __post_init__(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise OpmdError(
                f"More than one channel is called {listing(repeated)}. Give each its own name."
            )

    def __len__(self) -> int:
        return len(self.channels)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)

    def index(self, name: str) -> int:
        """The row of the channel with exactly this name."""
        if name not in self.names:
            raise OpmdError(f"There is no channel {name!r}. {suggest(name, self.names)}")
        return self.names.index(name)

    def rows(self, *kinds: ChannelKind) -> Array:
        return np.flatnonzero([channel.kind in kinds for channel in self.channels])

    @cached_property
    def field_rows(self) -> Array:
        """Rows of the primaries and references."""
        return self.rows("primary", "reference")

    @cached_property
    def field_index(self) -> slice | Array:
        """`field_rows` as a slice where they are adjacent, so that indexing copies nothing."""
        rows = self.field_rows
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            return slice(int(rows[0]), int(rows[-1]) + 1)
        return rows

    @cached_property
    def placed(self) -> Array:
        """(channels,): true for a field channel with a position and an orientation."""
        return np.array([c.is_field and c.is_placed for c in self.channels], dtype=bool)

    def primary_fields(self, placed: bool = False) -> Array:
        """(field channels,) of bool: the primaries, or only those with a position."""
        chosen = np.isin(self.field_rows, self.rows("primary"))
        return chosen & self.placed[self.field_rows] if placed else chosen

    @cached_property
    def positions(self) -> Array:
        """(channels, 3) in metres; NaN where unknown."""
        return np.array([c.position or (np.nan,) * 3 for c in self.channels], dtype=float)

    @cached_property
    def orientations(self) -> Array:
        """(channels, 3); NaN where unknown."""
        return np.array([c.orientation or (np.nan,) * 3 for c in self.channels], dtype=float)

    def to_map(self) -> dict[str, Any]:
        return {
            "channels": [asdict(channel) for channel in self.channels],
            "fiducials": dict(self.fiducials),
            "device_to_head": self.device_to_head,
        }

    @classmethod
    def from_map(cls, message: Mapping[str, Any]) -> "Layout":
        channels = tuple(
            Channel(
                entry["name"],
                entry["kind"],
                entry["unit"],
                _vector(entry["position"]) if entry.get("position") else None,
                _vector(entry["orientation"]) if entry.get("orientation") else None,
                entry.get("limit"),
            )
            for entry in message["channels"]
        )
        fiducials = {name: _vector(at) for name, at in (message.get("fiducials") or {}).items()}
        transform = message.get("device_to_head")
        return cls(channels, fiducials, tuple(map(tuple, transform)) if transform else None)


def _vector(values: Any) -> Vector:
    x, y, z = map(float, values)
    return x, y, z
