"""Volts to tesla, following what is done to the sensors."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.block import Array, Block
from ...core.events import Event
from ..quspin.protocol import VOLTS_PER_TESLA
from ..quspin.station import Notice
from .front_end import FrontEnd


class Scaler:
    def __init__(self, plan: FrontEnd, wiring: dict[str, dict[str, Any]]) -> None:
        """`wiring` is the part of `Source.details` that names each channel's gain."""
        self._plan, self._wiring = plan, wiring
        self._factors = np.array([[float(entry.polarity)] for entry in plan.inputs])
        for row, entry in enumerate(plan.inputs):
            if entry.is_field:
                self._set_gain(row, plan.settings.gain_of(entry))

    def scale(
        self, volts: Array, first: int, notices: deque[Notice], sample_at: Callable[[float], int]
    ) -> Block:
        """Scale in place, taking from `notices` those whose moment falls in or before the block.

        The reader may be seconds behind the device, so a notice waits for its own sample.
        """
        events: list[Event] = []
        done = 0
        while notices and (at := sample_at(notices[0].moment) - first) < volts.shape[1]:
            at = max(at, done)
            volts[:, done:at] *= self._factors
            done = at
            events += self._apply(notices.popleft(), first + at)
        volts[:, done:] *= self._factors
        return Block(volts, first, events=tuple(events))

    def _apply(self, notice: Notice, sample: int) -> list[Event]:
        fields = {"state": "sensor", "sensor": notice.sensor, "action": notice.action}
        fields["detail"] = f"{notice.sensor}: {notice.text}"
        if notice.gain:
            fields["gain"] = notice.gain
        events = [Event(sample, "device", fields)]
        for row, entry in enumerate(self._plan.inputs):
            if entry.sensor != notice.sensor:
                continue
            change = {"channel": entry.label, "bad": notice.bad, "reason": "sensor"}
            if notice.gain:
                self._set_gain(row, notice.gain)
                change["limit"] = self._plan.limit(row, notice.gain)
            events.append(Event(sample, "channel", change))
        return events

    def _set_gain(self, row: int, gain: str) -> None:
        entry = self._plan.inputs[row]
        self._factors[row] = entry.polarity / VOLTS_PER_TESLA[gain]
        self._wiring[entry.label]["gain"] = gain
