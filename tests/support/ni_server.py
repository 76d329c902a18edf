"""A stand-in for NI's gRPC device server with NI-9205 modules, for the unmodified `nidaqmx`.

It models pacing, rate and range coercion, the multiplexer's skew, clipping, overflow and the
packed partial read. It shows that the library is used rightly, not how a device behaves.
"""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2 as messages
from nidaqmx._stubs import nidaqmx_pb2_grpc as service
from nidaqmx.constants import AcquisitionType, TerminalConfiguration
from session_pb2 import Session

TIMEBASE_HZ = 80e6
TIMED_OUT, OVERRUN = -200284, -200279
# What a task cannot live without.
ESSENTIAL = {
    *("GetSystemInfoAttributeUInt32", "CreateTask", "GetTaskAttributeString"),
    *("CreateAIVoltageChan", "CfgSampClkTiming", "GetTimingAttributeDouble"),
    *("StartTask", "ReadAnalogF64", "StopTask", "ClearTask"),
}


class NiError(Exception):
    """Its argument is a code of NI-DAQmx."""


@dataclass
class ServerTask:
    inputs: list = field(default_factory=list)
    terminals: list = field(default_factory=list)
    ranges: list = field(default_factory=list)
    attributes: dict = field(default_factory=dict)
    rate: float = 0.0
    buffer: int = 0
    started: float | None = None
    position: int = 0

    def scan(self, module):
        return [name for name in self.inputs if name.startswith(module + "/")]

    def convert_rate(self, module):
        padded = max(TIMEBASE_HZ / 1121, self.rate * len(self.scan(module)))
        return self.attributes.get(0x1848, padded)


class NiServer:
    """`volts(input, times)` is the signal, with times in seconds since the server was made.

    Unpaced, every read is served at once and time starts with the task.
    """

    def __init__(self, volts=None, modules=("cDAQ1Mod1",), paced=True, only=None, tls=None):
        self.volts = volts or (lambda name, times: np.zeros_like(times))
        self.modules, self.paced, self._only, self._tls = modules, paced, only, tls
        self.epoch = time.perf_counter()
        self.tasks = {}
        self.calls = []
        """(time, method, request)"""
        self.errors = {}
        """By method, the code that it fails with; under "*", every call that needs the device."""
        self.slowest_rate = 0.0
        self.largest_range = False
        self.most_per_read = math.inf
        self.latency_s = 0.0
        self.stalled = False
        self.responsive = threading.Event()
        self.responsive.set()
        self.port = 0

    def __enter__(self):
        names = [name for name in vars(NiServer) if hasattr(service.NiDAQmxServicer, name)]
        handlers = {
            name: grpc.unary_unary_rpc_method_handler(
                self._handler(name),
                getattr(messages, name + "Request").FromString,
                getattr(messages, name + "Response").SerializeToString,
            )
            for name in names
            if name[0] != "_" and (self._only is None or name in self._only)
        }
        routes = [grpc.method_handlers_generic_handler("nidaqmx_grpc.NiDAQmx", handlers)]
        self._server = grpc.server(ThreadPoolExecutor(16), routes)
        where = f"127.0.0.1:{self.port}"
        if self._tls:
            self.port = self._server.add_secure_port(
                where, grpc.ssl_server_credentials([self._tls])
            )
        else:
            self.port = self._server.add_insecure_port(where)
        self.address = f"127.0.0.1:{self.port}"
        self._server.start()
        return self

    def __exit__(self, *_):
        self.responsive.set()
        self._server.stop(0).wait()

    @property
    def task(self):
        (task,) = self.tasks.values()
        return task

    def called(self, method):
        return [(at, request) for at, name, request in self.calls if name == method]

    def _handler(self, name):
        def handle(request, context):
            self.responsive.wait()
            if not context.is_active():
                context.abort(grpc.StatusCode.CANCELLED, "")
            self.calls.append((time.perf_counter(), name, request))
            try:
                on_device = name in ("CreateAIVoltageChan", "StartTask", "ReadAnalogF64")
                if code := self.errors.get(name) or (on_device and self.errors.get("*")):
                    raise NiError(code)
                task = None
                if hasattr(request, "task") and not (task := self.tasks.get(request.task.name)):
                    raise NiError(-200088)
                fields = getattr(self, name)(request, task or context)
            except NiError as error:
                trailer = [("ni-error", str(error.args[0]))]
                trailer += [("ni-samps-per-chan-read", "0")] * (name == "ReadAnalogF64")
                context.set_trailing_metadata(trailer)
                task_name = f"Task Name: _unnamedTask<{len(self.calls):X}>"
                context.abort(grpc.StatusCode.UNKNOWN, f"The stand-in failed.\n\n{task_name}")
            return getattr(messages, name + "Response")(**fields or {})

        return handle

    def GetSystemInfoAttributeUInt32(self, request, _):
        return {"value": 26}

    def GetSystemInfoAttributeString(self, request, _):
        return {"value": ", ".join(["cDAQ1", *self.modules] if self.modules else [])}

    def GetDeviceAttributeString(self, request, _):
        return {"value": "NI 9205" if request.device_name in self.modules else "cDAQ-9171"}

    def GetDeviceAttributeUInt32(self, request, _):
        return {"value": 0x01ABCDEF}

    def CreateTask(self, request, context):
        name, exists = request.session_name, request.session_name in self.tasks
        if exists and request.initialization_behavior == 1:
            context.abort(grpc.StatusCode.ALREADY_EXISTS, "The session exists.")
        if not exists and request.initialization_behavior == 2:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "There is no such session.")
        self.tasks.setdefault(name, ServerTask())
        return {"task": Session(name=name), "new_session_initialized": not exists}

    def GetTaskAttributeString(self, request, task):
        modules = ", ".join(module for module in self.modules if task.scan(module))
        return {"value": modules if request.attribute_raw == 0x230E else request.task.name}

    def CreateAIVoltageChan(self, request, task):
        module, pin = request.physical_channel.split("/ai")
        if module not in self.modules:
            raise NiError(-200220)
        terminal = TerminalConfiguration(request.terminal_config_raw)
        if terminal == TerminalConfiguration.DIFF and int(pin) & 8:
            raise NiError(-200077)
        wanted = 10 if self.largest_range else request.max_val
        task.inputs.append(request.physical_channel)
        task.terminals.append(terminal.name)
        task.ranges.append(min(volts for volts in (0.2, 1, 5, 10) if volts >= wanted))

    def CfgSampClkTiming(self, request, task):
        assert request.sample_mode_raw == AcquisitionType.CONTINUOUS.value
        task.rate = TIMEBASE_HZ / math.floor(TIMEBASE_HZ / max(request.rate, self.slowest_rate))
        task.buffer = max(request.samps_per_chan, 10_000)

    def SetBufferAttributeUInt32(self, request, task):
        task.buffer = request.value

    def GetBufferAttributeUInt32(self, request, task):
        return {"value": task.buffer if request.attribute_raw == 0x186C else 127}

    def _remember(self, request, task):
        task.attributes[request.attribute_raw] = getattr(request, "value_raw", 0) or request.value

    SetReadAttributeBool = SetReadAttributeInt32 = _remember
    SetTimingAttributeDouble = SetTimingAttributeExDouble = SetChanAttributeUInt32 = _remember

    def GetChanAttributeUInt32(self, request, task):
        return {"value": task.attributes.get(request.attribute_raw, 4)}

    def GetChanAttributeDouble(self, request, task):
        return {"value": task.ranges[task.inputs.index(request.channel)]}

    def GetTimingAttributeDouble(self, request, task):
        module = task.inputs[0].split("/")[0]
        return {
            "value": task.rate if request.attribute_raw == 0x1344 else task.convert_rate(module)
        }

    def GetTimingAttributeExDouble(self, request, task):
        return {"value": task.convert_rate(request.device_names)}

    def GetReadAttributeUInt64(self, request, task):
        return {"value": task.position}

    def GetErrorString(self, request, _):
        return {"error_string": "The stand-in warns."}

    def TaskControl(self, request, task):
        if any(task.rate * len(task.scan(module)) > 250_000 for module in self.modules):
            raise NiError(-200081)

    def StartTask(self, request, task):
        self.TaskControl(request, task)
        task.started, task.position = time.perf_counter(), 0

    def StopTask(self, request, task):
        task.started = None

    def ClearTask(self, request, task):
        del self.tasks[request.task.name]

    def ReadAnalogF64(self, request, task):
        wanted, started = request.num_samps_per_chan, task.started
        assert request.array_size_in_samps == wanted * len(task.inputs)
        count = min(wanted, self.most_per_read)
        if self.stalled:
            time.sleep(request.timeout)
            count = 0
        elif self.paced:
            if (time.perf_counter() - started) * task.rate - task.position > task.buffer:
                raise NiError(OVERRUN)
            due = started + (task.position + count) / task.rate
            if (wait_s := due - time.perf_counter()) > 0:
                time.sleep(min(wait_s, request.timeout))
                if wait_s > request.timeout:
                    converted = int((time.perf_counter() - started) * task.rate)
                    count = min(count, converted - task.position)
        times = (task.position + np.arange(count)) / task.rate
        times += started - self.epoch if self.paced else 0
        task.position += count
        packed = np.zeros(request.array_size_in_samps)
        for row, (name, volts) in enumerate(zip(task.inputs, task.ranges, strict=True)):
            module = name.split("/")[0]
            skew_s = task.scan(module).index(name) / task.convert_rate(module)
            signal = np.clip(self.volts(name, times + skew_s), -1.04 * volts, 1.04 * volts)
            packed[row * count : (row + 1) * count] = signal
        time.sleep(self.latency_s)
        status = TIMED_OUT if count < wanted else 0
        return {"status": status, "read_array": packed.tolist(), "samps_per_chan_read": count}


class SimulatedRig:
    """The simulator's fields as the volts of sensors at 1x, with their modulation on top."""

    def __init__(self, simulation, seconds):
        from scipy import interpolate, signal

        self.layout = simulation.layout
        self.inputs = [f"cDAQ1Mod1/ai{row}" for row in range(len(self.layout))]
        data = simulation.next(round(seconds * simulation.rate)).data
        # Only the band that the front end passes unchanged, as one period of an endless signal.
        fields = data[self.layout.field_rows]
        fields = fields - np.linspace(fields[:, 0], fields[:, -1], fields.shape[1]).T
        fine = signal.resample(
            signal.resample(fields, round(seconds * 300), axis=1), 8 * data.shape[1], axis=1
        )
        self.field = interpolate.CubicSpline(
            np.linspace(0, seconds, fine.shape[1] + 1),
            np.hstack((fine, fine[:, :1])),
            1,
            "periodic",
        )
        """Tesla as (field channels, times)."""

    def channels(self):
        """The list for `ni.channels`."""
        return [
            {"input": name, "name": channel.name, "kind": channel.kind}
            | (
                {"position": channel.position, "orientation": channel.orientation}
                if channel.is_field
                else {}
            )
            for name, channel in zip(self.inputs, self.layout.channels, strict=True)
        ]

    def volts(self, name, times):
        """The trigger rises at each whole second."""
        row = self.inputs.index(name)
        if not self.layout.channels[row].is_field:
            return 5.0 * (times % 1 < 0.1)
        return 2.7e9 * self.field(times)[row] + 0.05 * np.sin(2 * np.pi * 923 * times)
