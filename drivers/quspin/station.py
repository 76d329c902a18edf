"""What one sensor is doing, and whether its output can be trusted meanwhile."""

import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from .request import SensorRequest
from .sensor import Sensor, SensorError
from .settings import QuspinSettings
from .steps import Procedure

# A hold begins this much before its byte is sent, for the filters' reach and the clock's error.
_EARLY_S = 0.02
_REOPEN_EVERY_S = 2.0


@dataclass(frozen=True)
class Notice:
    """Something that changes the meaning of a sensor's output."""

    moment: float
    """By `time.perf_counter`."""
    sensor: str
    action: str
    text: str
    bad: bool
    """Whether the output is unusable from here on."""
    gain: str | None = None
    """The gain mode from here on, if it changed."""


class Station:
    """Nothing here waits: call `advance` often."""

    def __init__(self, sensor: Sensor, gain: str | None, notify: Callable[[Notice], None]) -> None:
        self.sensor, self._notify = sensor, notify
        self._gain = self._configured_gain = gain
        self._job: Generator[str] | None = None
        self._action = "status"
        self._state, self._step, self._note = "idle", "", ""
        self._acting = self._was_locked = self._lock_lost = False
        # Steps that began and did not succeed: the output stays bad until each has.
        self._unfinished: set[str] = set()
        self._reopen_at = 0.0

    @property
    def busy(self) -> bool:
        """Merely listening does not count: any order may replace that."""
        return self._job is not None and self._action != "status"

    def gain_to_send(self, order: SensorRequest) -> str | None:
        """`prepare` sets the gain too, so that the sensor and the scale agree."""
        return {"gain": order.value, "prepare": self._gain}.get(order.action)

    def begin(self, order: SensorRequest, settings: QuspinSettings) -> None:
        self._job = self._perform(order, Procedure(self.sensor, settings))
        self._action, self._state, self._step, self._note = order.action, "busy", "status", ""

    def advance(self) -> None:
        try:
            self.sensor.poll()
            self._follow_readings()
            if self._job:
                self._step = next(self._job)
            else:
                self._recover()
        except StopIteration:
            self._job, self._step = None, ""
            self._state = "idle" if self._action == "status" else "done"
        except SensorError as error:
            if not self._job:
                self._action = "status"
            self._job, self._state, self._step, self._note = None, "failed", "", str(error)
            if self._acting:
                self._acting = False
                self._tell(self._action, f"{self._action} failed. {error}")

    def close(self) -> None:
        if self._job:
            self._job.close()
        self.sensor.close()

    def to_map(self) -> dict[str, Any]:
        return {
            "name": self.sensor.name,
            "port": self.sensor.port,
            "responding": self.sensor.responding,
            "action": self._action,
            "state": self._state,
            "step": self._step,
            "note": self._note,
            "unfinished": sorted(self._unfinished),
            "readings": asdict(self.sensor.heard.readings),
        }

    def _perform(self, order: SensorRequest, procedure: Procedure) -> Generator[str]:
        yield from procedure.listen()
        if order.action == "status":
            return
        gain = self.gain_to_send(order)
        steps = {
            "start": procedure.start(),
            "gain": procedure.gain(str(gain)),
            "axis": procedure.axis(str(order.value)),
            "zero": procedure.zero(),
            "calibrate": procedure.calibrate(),
        }
        names = [order.action]
        if order.action == "prepare":
            names = ["start", *(["gain"] if gain else []), "zero", "calibrate"]
        title = f"{order.action} {order.value}" if order.value else order.action
        self._acting = True
        self._tell(order.action, f"{title} begins", early_s=_EARLY_S)
        for name in names:
            self._unfinished.add(name)
            yield from steps[name]
            self._unfinished.discard(name)
        if gain and gain != self._configured_gain:
            procedure.notes.append(f'put gain = "{gain}" in the configuration')
        self._acting, self._note = False, "; ".join(procedure.notes)
        self._tell(order.action, "; ".join([f"{title} done", *procedure.notes]))

    def _follow_readings(self) -> None:
        readings = self.sensor.heard.readings
        # Whenever the sensor names its gain: asked, too late for the step, or after a reboot.
        if readings.gain and readings.gain != self._gain:
            self._gain = readings.gain
            self._tell("gain", f"gain is {self._gain}", self._gain)
        # A laser that drops out of lock gives a plausible voltage that is not the field.
        if self._was_locked and readings.laser_lock == self._lock_lost:
            self._lock_lost = not readings.laser_lock
            self._tell("lock", "laser lost its lock" if self._lock_lost else "laser locked again")
        self._was_locked |= bool(readings.laser_lock)

    def _recover(self) -> None:
        """Take back a sensor that is plugged in or powered late."""
        if time.perf_counter() > self._reopen_at:
            self._reopen_at = time.perf_counter() + _REOPEN_EVERY_S
            with suppress(SensorError):
                self.sensor.open()
        if (self._action, self._state) == ("status", "failed") and self.sensor.responding:
            self._state, self._note = "idle", ""

    def _tell(self, action: str, text: str, gain: str | None = None, early_s: float = 0) -> None:
        bad = self._acting or self._lock_lost or bool(self._unfinished)
        moment = time.perf_counter() - early_s
        self._notify(Notice(moment, self.sensor.name, action, text, bad, gain))
