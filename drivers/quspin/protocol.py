"""The serial protocol of QuSpin's QZFM electronics: single bytes out, lines of text back."""

import re
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

Gain = Literal["0.1x", "0.33x", "1x", "3x"]

BAUD = 115_200
VOLTS_PER_TESLA: dict[str, float] = {"0.1x": 0.27e9, "0.33x": 0.9e9, "1x": 2.7e9, "3x": 8.1e9}
MODULATION_HZ = 923.0
POWER_ON_GAIN = "1x"

AUTO_START = b">"
ZERO_THREE_AXES = b"i"
ZERO_ON = b"D"
ZERO_OFF = b"E"
CALIBRATE = b"9"
STREAM_OFF = b"8"
SET_AXIS = {"z": b"C", "y": b"F", "dual": b"B"}
SET_GAIN = {"0.33x": b"a", "1x": b"`", "3x": b"b", "0.1x": b"\x1e"}
# No document confirms this byte, so it is sent only on request.
UNVERIFIED_GAIN = "0.1x"

# Indicator 5, master or slave, is left out: the sources disagree on which state is which.
_INDICATORS = {"1": "laser_on", "2": "temperature_lock", "3": "laser_lock", "4": "zeroing"}
_COIL_FIELDS = {"07": "bz_pt", "08": "by_pt", "09": "b0_pt"}
_NUMBER = r"-?\d+(?:\.\d+)?"
_MAX_LINE_BYTES = 200


@dataclass
class Readings:
    """The latest status that a sensor has reported; None where it has not."""

    laser_on: bool | None = None
    temperature_lock: bool | None = None
    laser_lock: bool | None = None
    zeroing: bool | None = None
    temperature_error: float | None = None
    bz_pt: float | None = None
    by_pt: float | None = None
    b0_pt: float | None = None
    gain: str | None = None
    message: str = ""

    @property
    def locked(self) -> bool:
        return bool(self.laser_lock and self.temperature_lock)


@dataclass
class Parser:
    """An incremental parser of a sensor's output, which may be cut anywhere and hold noise."""

    readings: Readings = field(default_factory=Readings)
    messages: deque[str] = field(default_factory=lambda: deque(maxlen=64))
    reports: int = 0
    """Indicator and parameter lines so far."""
    streamed: int = 0
    """Field samples so far. While a sensor streams them it reports no status."""
    unreadable: int = 0
    restarts: int = 0
    """How often the electronics have said that they started afresh."""
    _rest: bytes = b""

    def process(self, data: bytes) -> None:
        *lines, rest = re.split(rb"[\r\n]", self._rest + data.replace(b"\0", b""))
        if len(rest) > _MAX_LINE_BYTES:
            self.unreadable += 1
        # Cutting at the end keeps an endless line both bounded and too long to be accepted.
        self._rest = rest[: _MAX_LINE_BYTES + 1]
        for line in filter(None, lines):
            text = line.decode("latin-1").strip()
            plain = len(line) <= _MAX_LINE_BYTES and text.isascii() and text.isprintable()
            if not (plain and self._parse_line(text)):
                self.unreadable += 1

    def _parse_line(self, line: str) -> bool:
        if match := re.fullmatch(r"\|([1-5])([01])", line):
            self.reports += 1
            if name := _INDICATORS.get(match[1]):
                setattr(self.readings, name, match[2] == "1")
        elif match := re.fullmatch(rf"~(\d\d) *({_NUMBER})", line):
            self.reports += 1
            if name := _COIL_FIELDS.get(match[1]):
                setattr(self.readings, name, float(match[2]) - 2**15)
            elif match[1] == "04":
                self.readings.temperature_error = (float(match[2]) - 2**23) / 2**19
        elif re.fullmatch(r"!\d+", line):
            self.streamed += 1
        elif line.startswith("#"):
            if "reinitiali" in line.casefold():
                self.readings, self.restarts = Readings(), self.restarts + 1
            self.readings.message = line[1:].strip()
            self.readings.gain = gain_in(self.readings.message) or self.readings.gain
            self.messages.append(self.readings.message)
        else:
            return False
        return True


def gain_in(message: str) -> str | None:
    """The gain mode that a message such as `Output Gain 0.33` acknowledges."""
    match = re.search(rf"(?:^|output |analog )gain\b\D*?({_NUMBER})", message, re.IGNORECASE)
    mode = f"{float(match[1]):g}x" if match else None
    return mode if mode in VOLTS_PER_TESLA else None


def calibration_numbers_in(message: str) -> list[float]:
    """The number of each axis in a message such as `Calib X:1.08,Y:1.1,Z:1.02, (XY)0.03,(XZ)0.2`.

    The terms in brackets, which triaxial firmware adds, are cross-axis terms on another scale.
    """
    if "calib" not in message.casefold():
        return []
    by_axis = re.findall(rf"\b[XYZ] *: *({_NUMBER})", message)
    return [float(number) for number in by_axis or re.findall(_NUMBER, message.partition("(")[0])]
