"""The steps of each action on a sensor: what it sends, and what it waits for.

An action is a generator. It yields the name of its step whenever it has to wait, and is resumed
once the port has been polled, so one loop runs every sensor side by side.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

from . import protocol
from .sensor import Sensor, SensorError
from .settings import QuspinSettings

Steps = Iterator[str]

# Status repeats at about 7.5 Hz, so this spans two whole reports.
_TWO_REPORTS_S = 0.3
# As QuSpin documents its calibration number: healthy under the first, capped at the second.
_HEALTHY_CALIBRATION = 1.5
_CAPPED_CALIBRATION = 15.9


class Procedure:
    """The actions on one sensor."""

    def __init__(self, sensor: Sensor, settings: QuspinSettings) -> None:
        self._sensor, self._settings = sensor, settings
        self.notes: list[str] = []

    def listen(self) -> Steps:
        sensor = self._sensor
        sensor.open()
        parser = sensor.parser
        reports, streamed, unreadable = parser.reports, parser.streamed, parser.unreadable

        def is_reporting() -> bool:
            return parser.reports > reports + 2

        def remedy() -> str:
            if parser.unreadable > unreadable:
                return "It sends noise. Check the cable, and that this port is a QuSpin sensor."
            return "Check its power, and that this port is a QuSpin sensor."

        timeout_s = self._settings.reply_timeout_s
        yield from self._wait(
            "status", lambda: is_reporting() or parser.streamed > streamed + 2, timeout_s, remedy
        )
        if not is_reporting():
            sensor.send(protocol.STREAM_OFF)
            yield from self._wait("status", is_reporting, timeout_s, remedy)
        yield from self._pause("status", _TWO_REPORTS_S)

    def start(self) -> Steps:
        parser = self._sensor.parser
        if parser.readings.locked:
            self.notes.append("was locked already")
            return

        def locked() -> bool:
            self._raise_on("auto start failed", "Let it cool, check its cable and start it again.")
            return parser.readings.locked

        self._sensor.send(protocol.AUTO_START)
        yield from self._wait(
            "lock",
            locked,
            self._settings.start_timeout_s,
            lambda: f"{self._unlocked()} Check the sensor's cable, and start it again.",
        )

    def zero(self) -> Steps:
        self._require_lock()
        sensor, settings = self._sensor, self._settings
        sensor.send(protocol.ZERO_THREE_AXES)
        yield from self._pause("field zero", _TWO_REPORTS_S)
        sensor.send(protocol.ZERO_ON)
        try:
            yield from self._wait(
                "field zero",
                self._settling(),
                settings.zero_timeout_s,
                lambda: "Keep the sensor still and the door shut, or raise quspin.settle_pt.",
            )
        finally:
            # Also after a time-out or Ctrl-C: a sensor left zeroing measures nothing.
            with suppress(SensorError):
                sensor.send(protocol.ZERO_OFF)
        yield from self._pause("temperature", _TWO_REPORTS_S)
        yield from self._wait(
            "temperature",
            lambda: sensor.parser.readings.locked,
            settings.zero_timeout_s,
            lambda: f"{self._unlocked()} Zero it again.",
        )

    def calibrate(self) -> Steps:
        self._require_lock()

        def numbers() -> list[float]:
            self._raise_on("fail", "Zero it, and calibrate again.")
            messages = self._sensor.parser.messages
            return [number for text in messages for number in protocol.calibration_numbers_in(text)]

        self._sensor.send(protocol.CALIBRATE)
        yield from self._confirmed("calibration", numbers, self._settings.calibrate_timeout_s)
        # Each axis may have a message of its own.
        count = 0
        while count < min(len(numbers()), 3):
            count = len(numbers())
            yield from self._pause("calibration", 2 * _TWO_REPORTS_S)
        if found := numbers():
            note = "calibration " + ", ".join(f"{number:g}" for number in found)
            if max(found) >= _CAPPED_CALIBRATION:
                raise SensorError(f"No response to its test field ({note}). Zero it again.")
            weak = max(found) >= _HEALTHY_CALIBRATION
            self.notes.append(f"{note}: weak, under 1.5 is healthy" if weak else note)

    def gain(self, mode: str) -> Steps:
        self._sensor.send(protocol.SET_GAIN[mode])
        if not self._settings.confirm:
            self._sensor.parser.readings.gain = mode
        yield from self._confirmed(
            "gain",
            lambda: mode in map(protocol.gain_in, self._sensor.parser.messages),
            self._settings.reply_timeout_s,
        )
        yield from self._pause("gain", _TWO_REPORTS_S)

    def axis(self, mode: str) -> Steps:
        self._sensor.send(protocol.SET_AXIS[mode])
        yield from self._pause("axis", _TWO_REPORTS_S)

    def _settling(self) -> Callable[[], bool]:
        """A condition that holds once the coil fields have been reported steady for long enough."""
        parser, settings = self._sensor.parser, self._settings
        history: deque[tuple[float, list[float]]] = deque()
        reports = parser.reports

        def settled() -> bool:
            nonlocal reports
            now, readings = time.perf_counter(), parser.readings
            fields = [f for f in (readings.bz_pt, readings.by_pt, readings.b0_pt) if f is not None]
            if parser.reports == reports or len(fields) < 3:
                return False
            reports = parser.reports
            history.append((now, fields))
            while max(math.dist(fields, earlier) for _, earlier in history) > settings.settle_pt:
                history.popleft()
            return now - history[0][0] >= settings.settle_s

        return settled

    def _confirmed(self, step: str, condition: Callable[[], object], timeout_s: float) -> Steps:
        if not self._settings.confirm:
            yield from self._pause(step, self._settings.reply_timeout_s)
            return
        advice = "Try again; if this firmware words it differently, set quspin.confirm = false."
        yield from self._wait(step, condition, timeout_s, lambda: advice)

    def _wait(
        self, step: str, condition: Callable[[], object], timeout_s: float, why: Callable[[], str]
    ) -> Steps:
        deadline = time.perf_counter() + timeout_s
        while not condition():
            if time.perf_counter() > deadline:
                raise SensorError(f"Timed out after {timeout_s:g} s waiting for {step}. {why()}")
            yield step

    def _pause(self, step: str, seconds: float) -> Steps:
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            yield step

    def _raise_on(self, words: str, advice: str) -> None:
        for message in self._sensor.parser.messages:
            if words in message.casefold():
                raise SensorError(f"The sensor says {message!r}. {advice}")

    def _require_lock(self) -> None:
        if not self._sensor.parser.readings.locked:
            raise SensorError(f"{self._unlocked()} Run `opmd sensors start` first.")

    def _unlocked(self) -> str:
        hot = self._sensor.parser.readings.temperature_lock
        return f"The {'laser' if hot else 'cell temperature'} is not locked."
