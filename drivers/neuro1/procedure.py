"""The steps that prepare a Neuro-1's sensors: what each sends, and what it waits for.

A command reaches every sensor, and gets no reply. Only the status shows its effect.
"""

import struct
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from ...core.errors import OpmdError
from .channels import AXES
from .settings import Neuro1Settings
from .status import SensorStatus, StatusBit

_POWER_ON = "PSU|PSU Enable Outputs"
# A step's bit may still be set from the last time. If it neither clears nor shows the step running
# for this long, the step is taken to have been too quick for the status to show.
_STALE_S = 3.0


class _Step(NamedTuple):
    """A command, and the bits that are set while it runs and once it is done."""

    command: str
    running: StatusBit
    done: StatusBit
    awaited: str


_STEPS = {
    "start": _Step("Sensor|Auto Start", StatusBit.STARTING, StatusBit.STARTED, "lock"),
    "zero": _Step("Sensor|Field Zero ON", StatusBit.ZEROING, StatusBit.ZEROED, "field zero"),
    "calibrate": _Step(
        "Sensor|Ortho & Calibrate", StatusBit.CALIBRATING, StatusBit.CALIBRATED, "calibration"
    ),
}
ACTIONS = {"prepare": tuple(_STEPS), **{name: (name,) for name in _STEPS}}


def encode_command(text: str) -> bytes:
    """Unlike all else, its length is big-endian."""
    return struct.pack(">I", len(text)) + text.encode("ascii")


class ArrayProcedure:
    """One action on all sensors. A sensor that fails a step drops out, and the others go on."""

    def __init__(
        self,
        statuses: Mapping[int, SensorStatus],
        send: Callable[[str], None],
        settings: Neuro1Settings,
        timeout_s: float | None,
    ) -> None:
        """`statuses` is kept up to date by the caller, between the yields of `perform`."""
        self._statuses, self._send, self._settings = statuses, send, settings
        self._timeout_s = timeout_s or settings.step_timeout_s
        self.sensors: set[int] = set()
        """Those that take part, once the first command to the sensors is due."""
        self.failures: dict[int, str] = {}
        self.notes: list[str] = []

    def perform(self, action: str) -> Iterator[str]:
        """Yields what it is waiting for."""
        names = ACTIONS[action]
        if "start" in names and not any(s.locked for s in self._statuses.values()):
            self._send(_POWER_ON)
            powered_at = time.monotonic() + self._settings.power_up_s
            while time.monotonic() < powered_at:
                yield "power"
        self.sensors = {number for number, s in self._statuses.items() if s.takes_commands}
        if not self.sensors:
            raise OpmdError("No sensor takes commands. Check their cables and the system's power.")
        for name in names:
            if name == "start" and all(s.locked for s in self._remaining().values()):
                self.notes.append("was locked already")
                continue
            if name != "start":
                self._fail(lambda s: not s.locked, "The laser is not locked. Start it first.")
            if self._remaining():
                yield from self._perform(_STEPS[name])
        if "zero" in names:
            self._fail(
                lambda s: s.summary() == "saturated",
                "The field is more than its coils can null. Reduce it, and zero again.",
            )
        if "calibrate" in names:
            self._fail(
                lambda s: any(s.fault(axis) == "uncalibrated" for axis in AXES),
                "A calibration factor is at its limit. Zero it, and calibrate again.",
            )

    def _perform(self, step: _Step) -> Iterator[str]:
        fresh = {number for number, s in self._remaining().items() if not s.has(step.done)}
        self._send(step.command)
        sent_at, waiting, running = time.monotonic(), set(self._remaining()), set()
        while waiting:
            yield step.awaited
            waited_s = time.monotonic() - sent_at
            for number in list(waiting):
                status = self._statuses[number]
                if not status.has(step.done):
                    fresh.add(number)
                elif status.has(step.running) and number not in fresh:
                    running.add(number)
                elif number in fresh or number in running or waited_s > _STALE_S:
                    waiting.remove(number)
            if waited_s > self._timeout_s:
                message = (
                    f"Timed out after {self._timeout_s:g} s waiting for {step.awaited}. Check the "
                    "sensor's cable, and try again."
                )
                self.failures |= dict.fromkeys(waiting, message)
                return

    def _remaining(self) -> dict[int, SensorStatus]:
        return {n: self._statuses[n] for n in self.sensors if n not in self.failures}

    def _fail(self, failing: Callable[[SensorStatus], bool], message: str) -> None:
        self.failures |= {n: message for n, status in self._remaining().items() if failing(status)}
