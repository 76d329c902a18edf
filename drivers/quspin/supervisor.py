"""The state of one sensor: its current action, and whether its output is usable meanwhile."""

import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from .procedure import Procedure
from .protocol import POWER_ON_GAIN
from .request import SensorRequest
from .sensor import Sensor, SensorError
from .settings import QuspinSettings

# A sensor's channels are masked from this long before its byte is sent. Chosen by judgement, as a
# margin over the decimator's half length (5 ms at 1 kHz, 12 ms at 500 Hz) and the clock's error.
_MASK_LEAD_S = 0.02
_REOPEN_EVERY_S = 2.0
# The steps that each step voids: the nominal volts per tesla hold only once a sensor has been
# zeroed, and then calibrated.
_VOIDS = {"axis": ("zero", "calibrate"), "zero": ("calibrate",)}
_ORDER = ("start", "gain", "axis", "zero", "calibrate")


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
        self._acting = self._was_locked = self._unlocked = self._zeroing = False
        self._restarts = 0
        # Steps that failed, or that something has voided: the output is bad until each succeeds.
        self._unfinished: set[str] = set()
        self._reopen_at = 0.0

    @property
    def busy(self) -> bool:
        """Merely listening does not count: any request may replace that."""
        return self._job is not None and self._action != "status"

    @property
    def awaited(self) -> bool:
        """Whether its first whole report may still come."""
        return self._job is not None and self.sensor.parser.readings.zeroing is None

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
            if name == "start" and not self.sensor.parser.readings.locked:
                self._unfinished |= {"zero", "calibrate"}
            self._unfinished |= {name, *_VOIDS.get(name, ())}
            yield from steps[name]
            self._unfinished.discard(name)
        if gain and gain != self._configured_gain:
            procedure.notes.append(f'put gain = "{gain}" in the configuration')
        procedure.notes += self._needs()
        self._acting, self._note = False, "; ".join(procedure.notes)
        self._publish(request.action, "; ".join([f"{title} done", *procedure.notes]))

    def _follow_readings(self) -> None:
        parser = self.sensor.parser
        readings = parser.readings
        restarted, self._restarts = parser.restarts > self._restarts, parser.restarts
        off = readings.laser_on is False
        locked = False if off else readings.laser_lock
        cold = off or (locked is False and not self._was_locked)
        if restarted or (cold and (self._was_locked or not self._unlocked)):
            self._start_afresh()
            cause = "started afresh" if restarted else "laser is not locked"
            self._publish("lock", "; ".join([cause, *self._needs()]))
        # Whenever the sensor names its gain: asked, too late for the step, or after a reboot.
        if readings.gain and readings.gain != self._gain:
            self._gain = readings.gain
            if not self._acting:
                self._unfinished.discard("gain")
            self._publish("gain", f"gain is {self._gain}", self._gain)
        # A laser that is out of lock gives a plausible voltage that is not the field.
        if locked is not None and locked == self._unlocked:
            self._unlocked = not locked
            self._publish("lock", "laser lost its lock" if self._unlocked else "laser is locked")
        self._was_locked |= bool(locked)
        # While it zeroes, the sensor's coils cancel the field that it should measure.
        if readings.zeroing is not None and readings.zeroing != self._zeroing:
            self._zeroing = readings.zeroing
            if self._zeroing:
                self._unfinished.add("calibrate")
            if not self._acting:
                cause = "field zeroing is on" if self._zeroing else "field zeroing is off"
                self._publish("zero", "; ".join([cause, *self._needs()]))

    def _start_afresh(self) -> None:
        """Electronics that were off or have restarted keep no zero, calibration or gain."""
        self._unlocked, self._was_locked = True, False
        self._unfinished |= {"zero", "calibrate"}
        if self._gain not in (None, POWER_ON_GAIN, self.sensor.parser.readings.gain):
            self._unfinished.add("gain")

    def _needs(self) -> list[str]:
        steps = ", ".join(step for step in _ORDER if step in self._unfinished)
        return [f"its channels are bad until: {steps}"] if steps else []

    def _recover(self) -> None:
        """Reconnect to a sensor that is plugged in or powered late."""
        if time.perf_counter() > self._reopen_at:
            self._reopen_at = time.perf_counter() + _REOPEN_EVERY_S
            with suppress(SensorError):
                self.sensor.open()
        if (self._action, self._state) == ("status", "failed") and self.sensor.responding:
            self._state, self._note = "idle", ""

    def _publish(self, action: str, text: str, gain: str | None = None, lead_s: float = 0) -> None:
        bad = self._acting or self._unlocked or self._zeroing or bool(self._unfinished)
        moment = time.perf_counter() - lead_s
        self._notify(SensorChange(moment, self.sensor.name, action, text, bad, gain))
