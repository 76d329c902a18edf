"""The NI driver: acquires, and builds its task again whenever the device is lost."""

import logging
import math
import time
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Block
from ...core.errors import ConfigError, OpmdError
from ...core.events import Event
from ..base import Driver, SourceInfo
from ..quspin.control import SensorControl
from ..quspin.settings import QuspinSettings
from ..quspin.station import Notice
from .front_end import FrontEnd, predict_source
from .scaling import Scaler
from .settings import NiSettings

if TYPE_CHECKING:
    from .faults import DeviceError
    from .stream import Stream
    from .task import Task

log = logging.getLogger(__name__)

# Thousands of reads a second overflow the device; NI thinks a hundred is fine.
_SHORTEST_BLOCK_S = 0.005
# Restarting a USB task in quick succession has crashed NI-DAQmx.
_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 5.0
_STEADY_AFTER_S = 10.0
# A chassis that is still starting up can seem to lack its inputs.
_CONFIG_ERRORS_TO_STOP = 4


class NiDriver(Driver):
    def __init__(
        self, settings: NiSettings, block_s: float, quspin: QuspinSettings | None = None
    ) -> None:
        quspin = quspin or QuspinSettings()
        # Whatever is wrong without a device is found before one is touched.
        predict_source(settings, quspin)
        if block_s < _SHORTEST_BLOCK_S:
            log.warning("Reading every %g s: faster reads overflow the device.", _SHORTEST_BLOCK_S)
        self._settings = settings
        self._block_s = max(block_s, _SHORTEST_BLOCK_S)
        self._notices: deque[Notice] = deque()
        self.sensors = SensorControl(quspin, settings.gains, self._notices.append)
        self._task: Task | None = None
        self._stream: Stream | None = None
        self._pause_s = _FIRST_PAUSE_S
        self._connected_at = self._lost_at = self._retry_at = 0.0
        self._config_errors = 0
        self._complaint = ""

    def open(self) -> SourceInfo:
        from .task import Task

        # NI-DAQmx reports doubts, such as too little time to settle, as Python warnings.
        logging.captureWarnings(True)
        self._task = Task(self._settings)
        self._plan = FrontEnd(self._settings, self._task.timing)
        source = self._plan.source()
        self._scaler = Scaler(self._plan, source.details["inputs"])
        self._report(self._task)
        self.sensors.open()
        return source

    def read(self) -> Block:
        from .faults import DeviceError

        if self._task is None:
            return self._reconnect()
        if self._stream is None:
            self._start(self._task)
        assert self._stream is not None
        first = self._stream.next
        try:
            volts = self._stream.read()
        except DeviceError as error:
            return self._lose(error)
        except ConfigError as error:
            # The task was running, so the settings are not at fault unless a new task says so.
            return self._lose(DeviceError(str(error)))
        return self._scaler.scale(volts, first, self._notices, self._stream.sample_at)

    def control_sensors(self, request: dict[str, Any]) -> dict[str, Any]:
        return self.sensors.request(request)

    def close(self) -> None:
        self.sensors.close()
        self._release()

    def _start(self, task: "Task") -> None:
        from .stream import Stream

        plan = FrontEnd(self._settings, task.timing)
        if not math.isclose(plan.rate, self._plan.rate, rel_tol=1e-9):
            raise OpmdError(
                f"The device came back at {plan.rate:.9g} Hz instead of {self._plan.rate:.9g} Hz, "
                "so this run cannot go on. Start the daemon again."
            )
        self._stream = Stream(task, plan, self._block_s, self._stream)
        self._connected_at = time.perf_counter()

    def _release(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            task.close()

    def _lose(self, error: "DeviceError") -> Block:
        self._complain(error)
        self._release()
        self._lost_at = time.perf_counter()
        if self._lost_at - self._connected_at > _STEADY_AFTER_S:
            self._pause_s = _FIRST_PAUSE_S
        self._back_off()
        return self._empty(state="lost", reason=error.reason, detail=str(error))

    def _reconnect(self) -> Block:
        from .faults import DeviceError, UnknownDeviceError
        from .task import Task

        if (wait_s := self._retry_at - time.perf_counter()) > 0:
            time.sleep(min(wait_s, _FIRST_PAUSE_S))
            return self._empty()
        try:
            self._task = Task(self._settings)
            self._start(self._task)
        except (DeviceError, ConfigError) as error:
            self._release()
            absent = isinstance(error, DeviceError | UnknownDeviceError)
            self._config_errors = 0 if absent else self._config_errors + 1
            if self._config_errors >= _CONFIG_ERRORS_TO_STOP:
                raise
            lost_s = time.perf_counter() - self._lost_at
            if lost_s > (self._settings.give_up_s or math.inf):
                raise OpmdError(f"Giving up on the device after {lost_s:.0f} s. {error}") from error
            self._complain(error)
            self._back_off()
            return self._empty()
        self._complaint, self._config_errors = "", 0
        detail = f"Acquiring again after {time.perf_counter() - self._lost_at:.1f} s."
        log.info("%s", detail)
        return self._empty(state="connected", detail=detail)

    def _back_off(self) -> None:
        self._retry_at = time.perf_counter() + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    def _complain(self, error: OpmdError) -> None:
        """Log a cause once, however long it lasts."""
        if str(error) != self._complaint:
            self._complaint = str(error)
            log.warning("%s Trying again.", error)

    def _empty(self, **device: str) -> Block:
        assert self._stream is not None
        at = self._stream.next
        events = (Event(at, "device", device),) if device else ()
        return Block(np.empty((len(self._plan.inputs), 0)), at, events=events)

    def _report(self, task: "Task") -> None:
        timing = task.timing
        log.info(
            "NI: %d inputs at %.9g Hz, %s µs apart, published at %.9g Hz. %s",
            len(self._settings.channels),
            timing.adc_rate,
            " and ".join(f"{1e6 / rate:.2f}" for rate in set(timing.convert_rates.values())),
            self._plan.rate,
            ", ".join(
                f"{key} {value}" for key, value in timing.facts.items() if type(value) is int
            ),
        )
        if not math.isclose(timing.adc_rate, self._settings.adc_rate, rel_tol=0.01):
            log.warning("The device replaced %g Hz by its own rate.", self._settings.adc_rate)
        for name, product in timing.facts["modules"].items():
            if "9205" not in product:
                log.warning("%s is of type %s, but is treated as an NI-9205.", name, product)
        if task.unavailable:
            log.warning(
                "NI-DAQmx would not set or tell: %s. Going by NI's documented values.",
                ", ".join(sorted(task.unavailable)),
            )
