"""The channel layout: each channel's name, kind, position and orientation."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .block import Array
from .errors import OpmdError, listing, suggest
from .frames import FIDUCIALS, Transform, Vector, as_transform, as_vector, head_frame, transformed

ChannelKind = Literal["primary", "reference", "trigger", "aux"]


@dataclass(frozen=True, slots=True)
class Channel:
    """One channel of a stream: a sensor's axis, a trigger line or an auxiliary input.

    Attributes
    ----------
    name : str
        Unique within its layout.
    kind : str
        "primary" (a field channel on the head), "reference" (one away from it), "trigger" or "aux".
    unit : str
        The SI unit of its samples, such as "T" or "V".
    position : tuple of 3 float, or None
        In metres, in the frame of the sensors.
    orientation : tuple of 3 float, or None
        The unit vector along the sensitive axis.
    limit : float or None
        The magnitude at which the channel saturates, in its unit, where that is known.
    gain : float or None
        Its calibrated gain over the nominal one, if a layout file gave that. The samples have been
        divided by it.
    """

    name: str
    kind: ChannelKind = "primary"
    unit: str = "T"
    position: Vector | None = None
    orientation: Vector | None = None
    limit: float | None = None
    gain: float | None = None

    @property
    def is_field(self) -> bool:
        return self.kind in ("primary", "reference")

    @property
    def is_placed(self) -> bool:
        return self.position is not None and self.orientation is not None

    def coil_frame(self) -> Array:
        """The position and the x, y and z axes, as in MNE's `loc`; all NaN unless it is placed.

        z is the sensitive axis. The rotation about it is unknown, so x is chosen freely.
        """
        if self.position is None or self.orientation is None:
            return np.full(12, np.nan)
        ez = np.array(self.orientation)
        ex = np.cross(np.eye(3)[np.argmin(np.abs(ez))], ez)
        ex /= np.linalg.norm(ex)
        return np.concatenate((self.position, ex, np.cross(ez, ex), ez))


@dataclass(frozen=True)
class Layout:
    """The channels of a stream, in the order of its rows, and where the head is among them.

    Attributes
    ----------
    channels : tuple of Channel
        One for each row of a block. `len(layout)` is their number.
    names : tuple of str
        Their names.
    positions : ndarray, shape (channels, 3)
        In metres, in the frame of the sensors; NaN where unknown.
    orientations : ndarray, shape (channels, 3)
        Unit vectors along the sensitive axes; NaN where unknown.
    fiducials : mapping
        "nasion", "lpa" and "rpa", in metres in the frame of the sensors; empty if unknown.
    device_to_head : 4 × 4 nested tuple of float, or None
        The rigid transform from the frame of the sensors to MNE's head frame, in metres.
    head_coils, head_shape : tuple of (tuple of 3 float)
        The digitised head coils and points of the scalp, in metres in the frame of the sensors.
    """

    channels: tuple[Channel, ...]
    fiducials: Mapping[str, Vector] = field(default_factory=dict)
    device_to_head: Transform | None = None
    head_coils: tuple[Vector, ...] = ()
    head_shape: tuple[Vector, ...] = ()
    pending_gains: Mapping[str, float] = field(default_factory=dict)
    """By channel, a layout file's gains, until `with_gains_applied` makes them the channels'."""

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
        """Find the row of a channel.

        Parameters
        ----------
        name : str
            The channel's exact name.

        Returns
        -------
        row : int

        Raises
        ------
        OpmdError
            If there is no such channel. The message offers the nearest name.
        """
        if name not in self.names:
            raise OpmdError(f"There is no channel {name!r}. {suggest(name, self.names)}")
        return self.names.index(name)

    def rows(self, *kinds: ChannelKind) -> Array:
        """Find the rows of the channels of some kinds.

        Parameters
        ----------
        *kinds : str
            Any of "primary", "reference", "trigger" and "aux".

        Returns
        -------
        rows : ndarray of int
            In rising order.
        """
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
        return np.array([c.position or (np.nan,) * 3 for c in self.channels], dtype=float)

    @cached_property
    def orientations(self) -> Array:
        return np.array([c.orientation or (np.nan,) * 3 for c in self.channels], dtype=float)

    def head_transform(self) -> Array | None:
        """4 × 4 from the sensors to the head: `device_to_head`, or else that of the fiducials."""
        if self.device_to_head is not None:
            return np.array(self.device_to_head, dtype=float)
        if not set(FIDUCIALS) <= self.fiducials.keys():
            return None
        return head_frame(*(self.fiducials[name] for name in FIDUCIALS))

    def with_head_at(self, device_to_head: Array) -> "Layout":
        """The layout with another transform. The digitised points go with the head."""
        before, placed = self.head_transform(), as_transform(device_to_head)
        if before is None or np.array_equal(before, device_to_head):
            return replace(self, device_to_head=placed)
        motion = np.linalg.pinv(device_to_head) @ before

        def moved(points: Any) -> tuple[Vector, ...]:
            return tuple(map(as_vector, transformed(motion, list(points))))

        return replace(
            self,
            device_to_head=placed,
            fiducials=dict(zip(self.fiducials, moved(self.fiducials.values()), strict=True)),
            head_coils=moved(self.head_coils),
            head_shape=moved(self.head_shape),
        )

    def with_head_of(self, other: "Layout") -> "Layout":
        """The layout with the head where `other` has it, and with whichever points that has."""
        transform = other.head_transform()
        moved = self if transform is None else self.with_head_at(transform)
        return replace(
            moved,
            fiducials=other.fiducials or moved.fiducials,
            head_coils=other.head_coils or moved.head_coils,
            head_shape=other.head_shape or moved.head_shape,
        )

    def with_gains_applied(self) -> tuple["Layout", Array]:
        """The layout after its pending gains, and the (channels,) factors for the samples.

        A gain that the samples have been divided by already is undone, so none counts twice.
        """
        channels, factors = list(self.channels), np.ones(len(self))
        for name, gain in self.pending_gains.items():
            channel = channels[row := self.index(name)]
            factors[row] = factor = (channel.gain or 1.0) / gain
            limit = channel.limit and channel.limit * factor
            channels[row] = replace(channel, gain=gain, limit=limit)
        return replace(self, channels=tuple(channels), pending_gains={}), factors

    def head_map(self) -> dict[str, Any]:
        """The head's part of `to_map`."""
        return {
            "fiducials": dict(self.fiducials),
            "device_to_head": self.device_to_head,
            "head_coils": self.head_coils,
            "head_shape": self.head_shape,
        }

    def to_map(self) -> dict[str, Any]:
        return {"channels": [asdict(channel) for channel in self.channels], **self.head_map()}

    @classmethod
    def from_map(cls, message: Mapping[str, Any]) -> "Layout":
        channels = tuple(
            Channel(
                entry["name"],
                entry["kind"],
                entry["unit"],
                as_vector(entry["position"]) if entry.get("position") else None,
                as_vector(entry["orientation"]) if entry.get("orientation") else None,
                entry.get("limit"),
                entry.get("gain"),
            )
            for entry in message.get("channels", ())
        )
        transform = message.get("device_to_head")
        return cls(
            channels,
            {name: as_vector(at) for name, at in (message.get("fiducials") or {}).items()},
            as_transform(transform) if transform else None,
            tuple(map(as_vector, message.get("head_coils") or ())),
            tuple(map(as_vector, message.get("head_shape") or ())),
        )
