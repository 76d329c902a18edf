"""The state of one sensor: its current action, and whether its output is usable meanwhile."""

import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from .procedure import Procedure
from .request import SensorRequest
from .sensor import Sensor, SensorError
from .settings import QuspinSettings

# A sensor's channels are masked from this long before its byte is sent. Chosen by judgement, as a
# margin over the decimator's half length (5 ms at 1 kHz, 12 ms at 500 Hz) and the clock's error.
_MASK_LEAD_S = 0.02
_REOPEN_EVERY_S = 2.0


@dataclass(frozen=True)
class SensorChange:
    """A change in the meaning of a sensor's output: its gain, or whether it is usable."""

    moment: float
    """By `time.perf_counter`."""
    sensor: str
    action: str
    text: str
    bad: bool
    """Whether the output is unusable from here on."""
    gain: str | None = None
    """The gain mode from here on, if it changed."""


Notify = Callable[[SensorChange], None]


class Supervisor:
    """The state machine of one sensor. Nothing in it blocks: call `advance` often."""

    def __init__(self, sensor: Sensor, gain: str | None, notify: Notify) -> None:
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
        """Merely listening does not count: any request may replace that."""
        return self._job is not None and self._action != "status"

    def gain_to_send(self, request: SensorRequest) -> str | None:
        """`prepare` sets the gain too, so that the sensor and the scale agree."""
        return {"gain": request.value, "prepare": self._gain}.get(request.action)

    def begin(self, request: SensorRequest, settings: QuspinSettings) -> None:
        self._job = self._perform(request, Procedure(self.sensor, settings))
        self._action, self._state, self._step, self._note = request.action, "busy", "status", ""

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
                self._publish(self._action, f"{self._action} failed. {error}")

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
            "readings": asdict(self.sensor.parser.readings),
        }

    def _perform(self, request: SensorRequest, procedure: Procedure) -> Generator[str]:
        yield from procedure.listen()
        if request.action == "status":
            return
        gain = self.gain_to_send(request)
        steps = {
            "start": procedure.start(),
            "gain": procedure.gain(str(gain)),
            "axis": procedure.axis(str(request.value)),
            "zero": procedure.zero(),
            "calibrate": procedure.calibrate(),
        }
        names = [request.action]
        if request.action == "prepare":
            names = ["start", *(["gain"] if gain else []), "zero", "calibrate"]
        title = f"{request.action} {request.value}" if request.value else request.action
        self._acting = True
        self._publish(request.action, f"{title} begins", lead_s=_MASK_LEAD_S)
        for name in names:
            self._unfinished.add(name)
            yield from steps[name]
            self._unfinished.discard(name)
        if gain and gain != self._configured_gain:
            procedure.notes.append(f'put gain = "{gain}" in the configuration')
        self._acting, self._note = False, "; ".join(procedure.notes)
        self._publish(request.action, "; ".join([f"{title} done", *procedure.notes]))

    def _follow_readings(self) -> None:
        readings = self.sensor.parser.readings
        # Whenever the sensor names its gain: asked, too late for the step, or after a reboot.
        if readings.gain and readings.gain != self._gain:
            self._gain = readings.gain
            self._publish("gain", f"gain is {self._gain}", self._gain)
        # A laser that drops out of lock gives a plausible voltage that is not the field.
        if self._was_locked and readings.laser_lock == self._lock_lost:
            self._lock_lost = not readings.laser_lock
            self._publish(
                "lock", "laser lost its lock" if self._lock_lost else "laser locked again"
            )
        self._was_locked |= bool(readings.laser_lock)

    def _recover(self) -> None:
        """Reconnect to a sensor that is plugged in or powered late."""
        if time.perf_counter() > self._reopen_at:
            self._reopen_at = time.perf_counter() + _REOPEN_EVERY_S
            with suppress(SensorError):
                self.sensor.open()
        if (self._action, self._state) == ("status", "failed") and self.sensor.responding:
            self._state, self._note = "idle", ""

    def _publish(self, action: str, text: str, gain: str | None = None, lead_s: float = 0) -> None:
        bad = self._acting or self._lock_lost or bool(self._unfinished)
        moment = time.perf_counter() - lead_s
        self._notify(SensorChange(moment, self.sensor.name, action, text, bad, gain))
