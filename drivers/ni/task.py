"""One continuous NI-DAQmx task, from its creation to its release."""

import logging
import re
import time
from collections.abc import Callable, Generator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any, TypeVar

import nidaqmx
import numpy as np
from nidaqmx import GrpcSessionOptions, SessionInitializationBehavior, errors
from nidaqmx.constants import AcquisitionType, TaskMode, TerminalConfiguration, WaitMode
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.system import System

from ...core.block import Array
from ...core.errors import listing
from .errors import DeviceError, UnknownDeviceError
from .faults import explain, is_unreachable
from .front_end import ScanTiming, predict_timing
from .settings import NiSettings

log = logging.getLogger(__name__)
T = TypeVar("T")


class Task:
    """A continuous analog-input task of NI-DAQmx, local or on a gRPC server.

    Creating it configures and reserves the modules. Every error comes out as an `OpmdError`.
    """

    def __init__(self, settings: NiSettings) -> None:
        self._settings = settings
        self._channel: Any = None
        self._task: nidaqmx.Task | None = None
        self._reachable = True
        self.unavailable: set[str] = set()
        """What the device or server would not set or tell. Acquisition does not depend on it."""
        try:
            with self._explained():
                task = self._task = self._create()
                self.timing = self._configure(task)
        except BaseException as error:
            try:
                if isinstance(error, DeviceError) and error.code == DAQmxErrors.INVALID_DEVICE_ID:
                    self._refuse_wrong_names(error)
            finally:
                self.close()
            raise
        self._reader = AnalogMultiChannelReader(task.in_stream)
        # The check costs a driver call for each read; `read` makes the array to measure.
        self._reader.verify_array_shape = False

    def start(self) -> None:
        assert self._task is not None
        with self._explained():
            self._task.start()

    def read(self, samples: int, timeout_s: float) -> Array:
        """Volts as (inputs, samples); fewer samples if the time runs out first."""
        inputs = len(self._settings.channels)
        volts = np.empty((inputs, samples))
        with self._explained():
            try:
                count = self._reader.read_many_sample(volts, samples, timeout_s)
            except errors.DaqError as error:
                if error.error_code != DAQmxErrors.SAMPLES_NOT_YET_AVAILABLE:
                    raise
                count = getattr(error, "samps_per_chan_read", 0)
        # A short read is packed at the front, one input after the other.
        return volts.ravel()[: inputs * count].reshape(inputs, count)

    def close(self) -> None:
        task, self._task = self._task, None
        # A task left on an unreachable server is cleared when the next one is created.
        for release in (task.stop, task.close) if task is not None else ():
            if self._reachable:
                with suppress(Exception), self._explained():
                    release()
        if self._channel is not None:
            self._channel.close()
            self._channel = None

    @contextmanager
    def _explained(self) -> Generator[None]:
        try:
            yield
        except errors.Error as error:
            self._reachable = not is_unreachable(error)
            raise explain(error, self._settings.server) from error

    def _refuse_wrong_names(self, error: DeviceError) -> None:
        """A chassis that is off gives the same code as a wrong name. Only another 9205 tells."""
        try:
            system = System(GrpcSessionOptions(self._channel, "") if self._channel else None)
            present = {
                device.name.casefold(): device.name
                for device in system.devices
                if "9205" in device.product_type and not attempt(lambda d=device: d.is_simulated)
            }
        except errors.Error:
            return
        named = {name.casefold(): name for name in self._module_names().values()}
        missing = [name for key, name in named.items() if key not in present]
        others = [name for key, name in present.items() if key not in named]
        if missing and others:
            raise UnknownDeviceError(
                f"NI-DAQmx has no module {listing(missing)}, but it has {listing(others)}. Correct "
                "[[ni.channels]]: `opmd devices` lists the modules that are connected.",
                error.code,
            ) from error

    def _create(self) -> nidaqmx.Task:
        if not self._settings.server:
            return nidaqmx.Task()
        from .remote import open_channel

        self._channel = open_channel(self._settings)
        # A server keeps the task of a client that died. With a fixed name, it can be found.
        name = "opmd_" + re.sub(r"\W", "_", min(self._settings.inputs_by_module))
        self._clear_leftover(name)
        return self._session(name, SessionInitializationBehavior.INITIALIZE_SERVER_SESSION)

    def _session(self, name: str, behavior: SessionInitializationBehavior) -> nidaqmx.Task:
        options = GrpcSessionOptions(self._channel, name, initialization_behavior=behavior)
        return nidaqmx.Task(name, grpc_options=options)

    def _clear_leftover(self, name: str) -> None:
        attach = SessionInitializationBehavior.ATTACH_TO_SERVER_SESSION
        if (old := attempt(lambda: self._session(name, attach))) is None:
            return
        # Two intervals, since the last read of a dead client may still be under way in the first.
        positions = []
        while len(positions) < 3 and len(set(positions)) == len(positions):
            time.sleep(0.6 if positions else 0)
            positions.append(attempt(lambda: old.in_stream.curr_read_pos))
        if len(set(positions)) == 3:
            raise DeviceError(
                f"Another daemon is reading these modules through {self._settings.server}. "
                "Stop it, or subscribe to it."
            )
        log.info("Clearing the task %s, which was left on the server.", name)
        attempt(old.close)

    def _configure(self, task: nidaqmx.Task) -> ScanTiming:
        settings = self._settings
        channels = [
            task.ai_channels.add_ai_voltage_chan(
                entry.input,
                terminal_config=TerminalConfiguration[settings.terminal_of(entry).upper()],
                min_val=-settings.range_of(entry),
                max_val=settings.range_of(entry),
            )
            for entry in settings.channels
        ]
        buffered = round(settings.buffer_s * settings.adc_rate)
        task.timing.cfg_samp_clk_timing(
            settings.adc_rate, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=buffered
        )
        self._optional("buffer size", lambda: setattr(task.in_stream, "input_buf_size", buffered))
        # Otherwise a read restarts a stopped task, and splices the data without a word.
        self._optional("auto start", lambda: setattr(task.in_stream, "auto_start", False))
        self._set_requested(task, channels)
        try:
            task.control(TaskMode.TASK_COMMIT)
        except (errors.RpcError, errors.DaqFunctionNotSupportedError) as error:
            if is_unreachable(error):
                raise
            self.unavailable.add("commit")
        return self._read_back(task, channels)

    def _set_requested(self, task: nidaqmx.Task, channels: list[Any]) -> None:
        """Set what the user asked for by name; here a refusal is an error."""
        settings = self._settings
        if settings.convert_rate:
            rate = settings.convert_rate
            for name in self._module_names().values():
                self._on_timing(task, name, lambda timing: setattr(timing, "ai_conv_rate", rate))
        if settings.wait_mode:
            task.in_stream.wait_mode = WaitMode[settings.wait_mode.upper()]
        for channel in channels:
            if settings.usb_request_bytes:
                channel.ai_usb_xfer_req_size = settings.usb_request_bytes
            if settings.usb_request_count:
                channel.ai_usb_xfer_req_count = settings.usb_request_count

    def _module_names(self) -> dict[str, str]:
        """Each module's name as the user spelt it."""
        return {entry.module: entry.input.partition("/")[0] for entry in self._settings.channels}

    def _on_timing(self, task: nidaqmx.Task, name: str, call: Callable[[Any], T]) -> T:
        """Use a module's convert clock. NI requires its name, even if it is the only one."""
        try:
            return call(task.timing[name])
        except (errors.RpcError, errors.DaqFunctionNotSupportedError) as error:
            if is_unreachable(error) or len(self._module_names()) > 1:
                raise
        # An old server lacks the calls that take a name.
        return call(task.timing)

    def _read_back(self, task: nidaqmx.Task, channels: list[Any]) -> ScanTiming:
        predicted = predict_timing(self._settings, task.timing.samp_clk_rate)

        def ask(what: str, owner: Any, attribute: str) -> Any:
            return self._optional(what, lambda: getattr(owner, attribute))

        def convert_rate(name: str) -> float | None:
            rate = attrgetter("ai_conv_rate")
            return self._optional("convert rate", lambda: self._on_timing(task, name, rate))

        convert_rates = {
            module: convert_rate(name) or predicted.convert_rates[module]
            for module, name in self._module_names().items()
        }
        ranges_v = tuple(
            ask("range", channel, "ai_rng_high") or asked
            for channel, asked in zip(channels, predicted.ranges_v, strict=True)
        )
        products = self._optional(
            "module types", lambda: {device.name: device.product_type for device in task.devices}
        )
        details = {
            "modules": products or {},
            "buffer_samples": ask("buffer size", task.in_stream, "input_buf_size"),
            "fifo_samples": ask("FIFO size", task.in_stream, "input_onbrd_buf_size"),
            "usb_request_bytes": ask("USB transfers", channels[0], "ai_usb_xfer_req_size"),
            "usb_request_count": ask("USB transfers", channels[0], "ai_usb_xfer_req_count"),
            "unavailable": sorted(self.unavailable),
        }
        return ScanTiming(predicted.adc_rate, convert_rates, ranges_v, details)

    def _optional(self, what: str, call: Callable[[], T]) -> T | None:
        return attempt(call, lambda: self.unavailable.add(what))


def attempt(call: Callable[[], T], refused: Callable[[], None] = lambda: None) -> T | None:
    """Make a call that a device, an old driver or a server may not support; then return None."""
    try:
        return call()
    except errors.Error as error:
        if is_unreachable(error):
            raise
        refused()
        return None
