"""The sensors' status, as the status port reports it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntFlag

from ..quspin.protocol import Readings
from .channels import AXES
from .frames import Frame

_UNPRINTABLE = bytes(byte for byte in range(256) if not 32 <= byte < 127)
_PAIR = re.compile(r"([A-Z]{3})(-?\d{1,20}(?:\.\d{1,20})?)")
# The largest fields of a sensor's zeroing coils in nT, and the range of a calibration factor:
# the values at which those of a real system were seen to stop.
_COIL_LIMITS_NT = {"X": 68.16, "Y": 75.37, "Z": 81.27}
_FACTOR_LIMITS = (0.1, 15.9)


class StatusBit(IntFlag):
    """The bits of the status word `STS` that tell of the three steps of preparing a sensor."""

    STARTING = 1 << 2
    STARTED = 1 << 3
    ZEROING = 1 << 4
    ZEROED = 1 << 5
    CALIBRATING = 1 << 6
    CALIBRATED = 1 << 7


_ACTIVITIES = {
    StatusBit.STARTING: "starting",
    StatusBit.ZEROING: "zeroing",
    StatusBit.CALIBRATING: "calibrating",
}


@dataclass(frozen=True)
class SensorStatus:
    """One sensor's line of the status. A key that is missing from it is no sign of a fault."""

    values: Mapping[str, float]

    def has(self, bit: StatusBit) -> bool:
        return bool(int(self.values.get("STS", 0)) & bit.value)

    @property
    def takes_commands(self) -> bool:
        return self.values.get("ACT") == 1 and self.values.get("DIS") != 1

    @property
    def locked(self) -> bool:
        return self.values.get("LLS") == 1

    def fault(self, axis: str) -> str:
        """Why this axis does not measure the field, in a word; '' if it does."""
        value = self.values.get
        if value("CNT") == 0 or value("DIS") == 1 or value("STS") == 0:
            return "absent"
        if activity := next((word for bit, word in _ACTIVITIES.items() if self.has(bit)), ""):
            return activity
        if value("LLS") == 0:
            return "unlocked"
        if any(abs(value(f"BF{a}", 0)) >= limit - 0.005 for a, limit in _COIL_LIMITS_NT.items()):
            return "saturated"
        # The system calls a sensor calibrated even if a factor has run into its limit.
        low, high = _FACTOR_LIMITS
        if value("CBS") == 0 or not low < value(f"CB{axis}", 1) < high:
            return "uncalibrated"
        return ""

    def summary(self) -> str:
        """The fault of the whole sensor, or of some axes, as in 'X, Y uncalibrated'."""
        faults = {axis: fault for axis in AXES if (fault := self.fault(axis))}
        fault = next(iter(faults.values()), "")
        return fault if len(faults) in (0, len(AXES)) else f"{', '.join(faults)} {fault}"

    def readings(self) -> Readings:
        """In the terms of a sensor on a serial line, whose B0 is along x."""
        values = self.values
        flags = {key: bool(value) for key, value in values.items()}
        x, y, z = (1e3 * values[key] if key in values else None for key in ("BFX", "BFY", "BFZ"))
        return Readings(
            laser_on=flags.get("LLS"),
            temperature_lock=flags.get("TLS"),
            laser_lock=flags.get("LLS"),
            zeroing=self.has(StatusBit.ZEROING) if "STS" in values else None,
            temperature_error=values.get("CTE"),
            bz_pt=z,
            by_pt=y,
            b0_pt=x,
        )


def parse_status(frame: Frame) -> dict[int, SensorStatus]:
    """By sensor number. The payload is two pages of `rows` lines, and the second is the status."""
    width = frame.cols // 2
    statuses = {}
    for row in range(frame.rows):
        start = (frame.rows + row) * width
        line = frame.payload[start : start + width].translate(None, _UNPRINTABLE).decode("ascii")
        statuses[row + 1] = SensorStatus({key: float(text) for key, text in _PAIR.findall(line)})
    return statuses
