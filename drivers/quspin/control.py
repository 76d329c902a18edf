"""Running an action on many sensors side by side, in one background thread."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, Self

from ...core.errors import ConfigError, OpmdError, listing, suggest
from .protocol import UNVERIFIED_GAIN
from .request import SensorRequest, parse_request
from .sensor import Sensor, import_serial
from .settings import QuspinSettings
from .station import Notice, Station

# Polling takes the interpreter from the acquisition, so it is slow while nothing is going on.
_BUSY_POLL_S = 0.02
_IDLE_POLL_S = 0.1


class SensorControl:
    """`request` may be called from any thread. `notify` is called from the background thread."""

    def __init__(
        self,
        settings: QuspinSettings,
        gains: Mapping[str, str],
        notify: Callable[[Notice], None] = lambda notice: None,
    ) -> None:
        """`gains` holds the configured gain mode of each sensor, where there is one."""
        if settings.ports:
            import_serial()
        self._settings = settings
        self._stations = {
            name: Station(Sensor(name, port), gains.get(name), notify)
            for name, port in settings.ports.items()
        }
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="sensors", daemon=True)

    def open(self) -> None:
        """Begin to listen. A port that fails is reported by `request`, and tried again."""
        for station in self._stations.values():
            station.begin(SensorRequest(), self._settings)
        if self._stations:
            self._thread.start()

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
        order = parse_request(fields)
        with self._lock:
            stations = self._choose(order)
            if order.action != "status":
                if busy := [station.sensor.name for station in stations if station.busy]:
                    raise OpmdError(f"Still busy: {listing(busy)}. Wait, or name other sensors.")
                for station in stations:
                    station.begin(order, self._settings.with_timeout(order.timeout_s))
            return {"sensors": [station.to_map() for station in stations]}

    def _choose(self, order: SensorRequest) -> list[Station]:
        known = self._stations
        if not known:
            raise ConfigError("No sensor has a serial port. Add them to quspin.ports.")
        for name in order.sensors:
            if name not in known:
                raise ConfigError(f"No sensor {name!r} has a port. {suggest(name, known)}")
        stations = [known[name] for name in dict.fromkeys(order.sensors or known)]
        if not order.unverified and any(s.gain_to_send(order) == UNVERIFIED_GAIN for s in stations):
            raise ConfigError(
                f"No document confirms the command for gain {UNVERIFIED_GAIN}. Set it with "
                "QuSpin's program, or pass --unverified to send byte 30 all the same."
            )
        return stations

    def _serve(self) -> None:
        stations = self._stations.values()
        try:
            while not self._closing.is_set():
                for station in stations:
                    with self._lock:
                        station.advance()
                self._closing.wait(_BUSY_POLL_S if any(s.busy for s in stations) else _IDLE_POLL_S)
        finally:
            for station in stations:
                station.close()
