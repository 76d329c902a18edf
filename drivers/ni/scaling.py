"""The conversion of volts to tesla, which follows changes of the sensors' gain."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.block import Array, Block
from ...core.events import Event
from ..quspin.protocol import VOLTS_PER_TESLA
from ..quspin.supervisor import SensorChange
from .front_end import FrontEnd


class Scaler:
    """The scale of each channel from volts to tesla, and the events of the sensors' changes."""

    def __init__(self, front_end: FrontEnd, wiring: dict[str, dict[str, Any]]) -> None:
        """`wiring` is the part of `SourceInfo.details` that names each channel's gain."""
        self._front_end, self._wiring = front_end, wiring
        self._factors = np.array([[float(entry.polarity)] for entry in front_end.inputs])
        for row, entry in enumerate(front_end.inputs):
            if entry.is_field:
                self._set_gain(row, front_end.settings.gain_of(entry))

    def scale(
        self,
        volts: Array,
        first: int,
        changes: deque[SensorChange],
        sample_at: Callable[[float], int],
    ) -> Block:
        """Scale in place, removing from `changes` those whose moment falls in or before the block.

        The reader may be seconds behind the device, so a change waits for its own sample.
        """
        events: list[Event] = []
        done = 0
        while changes and (at := sample_at(changes[0].moment) - first) < volts.shape[1]:
            at = max(at, done)
            volts[:, done:at] *= self._factors
            done = at
            events += self._apply(changes.popleft(), first + at)
        volts[:, done:] *= self._factors
        return Block(volts, first, events=tuple(events))

    def _apply(self, change: SensorChange, sample: int) -> list[Event]:
        fields = {"state": "sensor", "sensor": change.sensor, "action": change.action}
        fields["detail"] = f"{change.sensor}: {change.text}"
        if change.gain:
            fields["gain"] = change.gain
        events = [Event(sample, "device", fields)]
        for row, entry in enumerate(self._front_end.inputs):
            if entry.sensor != change.sensor:
                continue
            mask = {"channel": entry.label, "bad": change.bad, "reason": "sensor"}
            if change.gain:
                self._set_gain(row, change.gain)
                mask["limit"] = self._front_end.limit(row, change.gain)
            events.append(Event(sample, "channel", mask))
        return events

    def _set_gain(self, row: int, gain: str) -> None:
        entry = self._front_end.inputs[row]
        self._factors[row] = entry.polarity / VOLTS_PER_TESLA[gain]
        self._wiring[entry.label]["gain"] = gain
