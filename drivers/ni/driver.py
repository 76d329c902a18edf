"""The NI driver: acquisition, and reconnection whenever the device is lost."""

import logging
import math
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.block import Block
from ...core.errors import ConfigError, OpmdError
from ...core.events import Event
from ..base import Driver, SourceInfo
from ..quspin.control import SensorControl
from ..quspin.settings import QuspinSettings
from ..quspin.supervisor import SensorChange
from .errors import DeviceError, MissingInputError, UnknownDeviceError
from .front_end import FrontEnd, predict_source
from .library import LibraryProcess, LocalTask
from .reader import AnalogTask, TaskReader
from .scaling import Scaler
from .settings import NiSettings

log = logging.getLogger(__name__)

# Thousands of reads a second overflow the device; NI thinks a hundred is fine.
_MIN_BLOCK_S = 0.005
# Restarting a USB task in quick succession has crashed NI-DAQmx.
_FIRST_PAUSE_S = 0.25
_MAX_PAUSE_S = 5.0
_STEADY_AFTER_S = 10.0
# A chassis that is still starting up can seem to lack its inputs.
_CONFIG_ERRORS_TO_STOP = 4


class NiDriver(Driver):
    """The driver for NI-9205 modules, which also controls the QuSpin sensors wired to them.

    A lost device is tried again with exponential back-off. Meanwhile `read` gives empty blocks.
    """

    def __init__(self, settings: NiSettings, block_s: float, quspin: QuspinSettings) -> None:
        # Whatever is wrong without a device is found before one is touched.
        predict_source(settings, quspin)
        if block_s < _MIN_BLOCK_S:
            log.warning("Reading every %g s: faster reads overflow the device.", _MIN_BLOCK_S)
        self._settings = settings
        self._block_s = max(block_s, _MIN_BLOCK_S)
        self._changes: deque[SensorChange] = deque()
        self.sensors = SensorControl(quspin, settings.gains, self._changes.append)
        self._task: AnalogTask | None = None
        self._library = LibraryProcess()
        self._reader: TaskReader | None = None
        self._pause_s = _FIRST_PAUSE_S
        self._connected_at = self._lost_at = self._retry_at = 0.0
        self._config_errors = 0
        self._last_cause: int | str | None = None

    def open(self) -> SourceInfo:
        # NI-DAQmx reports lesser problems, such as too little time to settle, as Python warnings.
        logging.captureWarnings(True)
        self._task = self._create_first_task()
        self._front_end = FrontEnd(self._settings, self._task.timing)
        source = self._front_end.source()
        self._scaler = Scaler(self._front_end, source.details["inputs"])
        self._log_timing(self._task)
        self.sensors.open()
        self.sensors.await_status()
        return source

    def read(self) -> Block:
        if self._task is None:
            return self._reconnect()
        if self._reader is None:
            self._start(self._task)
        assert self._reader is not None
        first = self._reader.next
        try:
            volts = self._reader.read()
        except DeviceError as error:
            return self._on_lost(error)
        except ConfigError as error:
            # The task was running, so the settings are not at fault unless a new task says so.
            return self._on_lost(DeviceError(str(error)))
        return self._scaler.scale(volts, first, self._changes, self._reader.sample_at)

    def control_sensors(self, request: dict[str, Any]) -> dict[str, Any]:
        return self.sensors.request(request)

    def close(self) -> None:
        self.sensors.close()
        self._release()
        self._library.close()

    def _create_first_task(self) -> AnalogTask:
        for attempt in range(_CONFIG_ERRORS_TO_STOP - 1):
            with suppress(MissingInputError):
                return self._create_task()
            time.sleep(_FIRST_PAUSE_S * 2**attempt)
        return self._create_task()

    def _create_task(self) -> AnalogTask:
        if not self._settings.server:
            return LocalTask(self._library, self._settings)
        # Imported here, as `nidaqmx` is slow to load and `opmd check` does not need it.
        from .task import Task

        return Task(self._settings)

    def _start(self, task: AnalogTask) -> None:
        front_end = FrontEnd(self._settings, task.timing)
        if not math.isclose(front_end.rate, self._front_end.rate, rel_tol=1e-9):
            raise OpmdError(
                f"The device came back at {front_end.rate:.9g} Hz instead of "
                f"{self._front_end.rate:.9g} Hz, so this run cannot go on. Start the daemon again."
            )
        self._reader = TaskReader(task, front_end, self._block_s, self._reader)
        self._connected_at = time.perf_counter()

    def _release(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            task.close()

    def _on_lost(self, error: DeviceError) -> Block:
        self._warn_once(error)
        self._release()
        self._lost_at = time.perf_counter()
        if self._lost_at - self._connected_at > _STEADY_AFTER_S:
            self._pause_s = _FIRST_PAUSE_S
        self._back_off()
        return self._empty(state="lost", reason=error.reason, detail=str(error))

    def _reconnect(self) -> Block:
        if (wait_s := self._retry_at - time.perf_counter()) > 0:
            time.sleep(min(wait_s, _FIRST_PAUSE_S))
            return self._empty()
        if self._pause_s == _MAX_PAUSE_S:
            # Some faults of NI-DAQmx clear only in a new process.
            self._library.close()
        try:
            self._task = self._create_task()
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
            self._warn_once(error)
            self._back_off()
            return self._empty()
        self._last_cause, self._config_errors = None, 0
        detail = f"Acquiring again after {time.perf_counter() - self._lost_at:.1f} s."
        log.info("%s", detail)
        return self._empty(state="connected", detail=detail)

    def _back_off(self) -> None:
        self._retry_at = time.perf_counter() + self._pause_s
        self._pause_s = min(2 * self._pause_s, _MAX_PAUSE_S)

    def _warn_once(self, error: OpmdError) -> None:
        """Log a cause once, however long it lasts."""
        # By its code, since NI's text names the task, and every new task has another name.
        if (cause := getattr(error, "code", None) or str(error)) != self._last_cause:
            self._last_cause = cause
            log.warning("%s Trying again.", error)

    def _empty(self, **device: str) -> Block:
        assert self._reader is not None
        at = self._reader.next
        events = (Event(at, "device", device),) if device else ()
        return Block(np.empty((len(self._front_end.inputs), 0)), at, events=events)

    def _log_timing(self, task: AnalogTask) -> None:
        timing = task.timing
        log.info(
            "NI: %d inputs at %.9g Hz, %s µs apart, published at %.9g Hz. %s",
            len(self._settings.channels),
            timing.adc_rate,
            " and ".join(f"{1e6 / rate:.2f}" for rate in set(timing.convert_rates.values())),
            self._front_end.rate,
            ", ".join(
                f"{key} {value}" for key, value in timing.details.items() if type(value) is int
            ),
        )
        if not math.isclose(timing.adc_rate, self._settings.adc_rate, rel_tol=0.01):
            log.warning("The device replaced %g Hz by its own rate.", self._settings.adc_rate)
        for name, product in timing.details["modules"].items():
            if "9205" not in product:
                log.warning("%s is of type %s, but is treated as an NI-9205.", name, product)
        if task.unavailable:
            log.warning(
                "NI-DAQmx would not set or tell: %s. Going by NI's documented values.",
                ", ".join(sorted(task.unavailable)),
            )
