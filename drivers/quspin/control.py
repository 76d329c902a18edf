"""Concurrent control of many sensors, from one background thread."""

import threading
import time
from collections.abc import Mapping
from typing import Any, Self

from ...core.errors import ConfigError, OpmdError, listing, suggest
from .protocol import UNVERIFIED_GAIN
from .request import SensorRequest, parse_request
from .sensor import Sensor, import_serial
from .settings import QuspinSettings
from .supervisor import Notify, Supervisor

# Polling competes with the acquisition for the GIL, so it is slow while nothing goes on.
_BUSY_POLL_S = 0.02
_IDLE_POLL_S = 0.1
_FIRST_STATUS_S = 1.0


class SensorControl:
    """The controller of all sensors that have a serial port.

    `request` may be called from any thread. `notify` is called from the background thread.
    """

    def __init__(
        self, settings: QuspinSettings, gains: Mapping[str, str], notify: Notify = lambda _: None
    ) -> None:
        """`gains` holds the configured gain mode of each sensor, where there is one."""
        if settings.ports:
            import_serial()
        self._settings = settings
        self._supervisors = {
            name: Supervisor(Sensor(name, port), gains.get(name), notify)
            for name, port in settings.ports.items()
        }
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="sensors", daemon=True)

    def open(self) -> None:
        """Begin to listen. A port that fails is reported by `request`, and tried again."""
        for supervisor in self._supervisors.values():
            supervisor.begin(SensorRequest(), self._settings)
        if self._supervisors:
            self._thread.start()

    def await_status(self) -> None:
        """Wait briefly for each first report, so that an unusable sensor is bad from sample 0."""
        deadline = time.perf_counter() + _FIRST_STATUS_S
        while time.perf_counter() < deadline:
            with self._lock:
                if not any(supervisor.awaited for supervisor in self._supervisors.values()):
                    return
            time.sleep(_BUSY_POLL_S)

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def request(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Begin an action without waiting for it, and return the state of the chosen sensors."""
        request = parse_request(fields)
        with self._lock:
            supervisors = self._choose(request)
            if request.action != "status":
                if busy := [s.sensor.name for s in supervisors if s.busy]:
                    raise OpmdError(f"Still busy: {listing(busy)}. Wait, or name other sensors.")
                for supervisor in supervisors:
                    supervisor.begin(request, self._settings.with_timeout(request.timeout_s))
            return {"sensors": [supervisor.to_map() for supervisor in supervisors]}

    def _choose(self, request: SensorRequest) -> list[Supervisor]:
        known = self._supervisors
        if not known:
            raise ConfigError("No sensor has a serial port. Add them to quspin.ports.")
        for name in request.sensors:
            if name not in known:
                raise ConfigError(f"No sensor {name!r} has a port. {suggest(name, known)}")
        supervisors = [known[name] for name in dict.fromkeys(request.sensors or known)]
        gains = {supervisor.gain_to_send(request) for supervisor in supervisors}
        if UNVERIFIED_GAIN in gains and not request.unverified:
            raise ConfigError(
                f"No document confirms the command for gain {UNVERIFIED_GAIN}. Set it with "
                "QuSpin's program, or pass --unverified to send byte 30 all the same."
            )
        return supervisors

    def _serve(self) -> None:
        supervisors = self._supervisors.values()
        try:
            while not self._closing.is_set():
                for supervisor in supervisors:
                    with self._lock:
                        supervisor.advance()
                busy = any(supervisor.busy for supervisor in supervisors)
                self._closing.wait(_BUSY_POLL_S if busy else _IDLE_POLL_S)
        finally:
            for supervisor in supervisors:
                supervisor.close()
