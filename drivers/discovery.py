"""Discovery of NI modules and QuSpin ports, and a first configuration for them."""

import logging
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.errors import OpmdError
from .ni.settings import DIFFERENTIAL_PINS, NiSettings
from .quspin.sensor import import_serial

log = logging.getLogger(__name__)

_FT232R = (0x0403, 0x6001)
NO_DEVICES = (
    "NI-DAQmx sees no device. Check the USB cable. If the chassis shows in `lsusb` but not here, "
    "this NI-DAQmx for Linux does not support it: run the daemon, or NI's gRPC device server, on "
    "Windows."
)


@dataclass(frozen=True)
class NiDevice:
    """A chassis or a module that NI-DAQmx lists. None stands for what it would not tell."""

    name: str
    product: str | None
    serial_number: str | None
    simulated: bool | None


@dataclass(frozen=True)
class SensorPort:
    """A serial port that may belong to a QuSpin sensor."""

    port: str
    serial_number: str | None
    description: str


def find_ni_devices(settings: NiSettings) -> list[NiDevice]:
    """Chassis and modules, on the server that the settings name or else on this machine."""
    from nidaqmx import GrpcSessionOptions, errors
    from nidaqmx.system import System

    from .ni.faults import explain
    from .ni.task import attempt

    def describe(device: Any) -> NiDevice:
        number = attempt(lambda: device.serial_num)
        return NiDevice(
            device.name,
            attempt(lambda: device.product_type),
            f"{number:08X}" if number else None,
            attempt(lambda: device.is_simulated),
        )

    link: Any = nullcontext()
    if settings.server:
        from .ni.remote import open_channel

        link = closing(open_channel(settings))
    with link as channel:
        try:
            system = System(GrpcSessionOptions(channel, "") if channel else None)
            return [describe(device) for device in system.devices]
        except errors.Error as error:
            raise explain(error, settings.server) from error


def find_sensor_ports() -> list[SensorPort]:
    """Ports with the USB bridge that QuSpin uses. None is opened: it may be another instrument."""
    import_serial()
    from serial.tools.list_ports import comports

    # Linux numbers its ports in the order of plugging; these links keep their names.
    stable_names = {str(link.resolve()): str(link) for link in Path("/dev/serial/by-id").glob("*")}
    return [
        SensorPort(stable_names.get(port.device, port.device), port.serial_number, port.description)
        for port in sorted(comports())
        if (port.vid, port.pid) == _FT232R
    ]


def suggest_sections(server: str | None = None) -> dict[str, Any]:
    """`ni` and `quspin` for what is connected, as if dual-axis sensors were wired in order."""
    settings = NiSettings.on_server(server)
    try:
        devices = find_ni_devices(settings)
    except OpmdError as error:
        if server:
            raise
        log.info("No hardware was found. %s", error)
        return {}
    modules = [device.name for device in devices if "9205" in (device.product or "")]
    if not modules:
        log.info("No NI-9205 was found. %s", "" if devices else NO_DEVICES)
        return {}
    try:
        ports = find_sensor_ports()
    except OpmdError as error:
        log.info("%s", error)
        ports = []

    inputs = [f"{module}/ai{pin}" for module in modules for pin in DIFFERENTIAL_PINS]
    # An open input picks up its neighbour, so only as many are listed as there are sensors.
    channels = [
        {"input": name, "sensor": f"S{number // 2 + 1}", "axis": "zy"[number % 2]}
        for number, name in enumerate(inputs[: 2 * len(ports) or None])
    ]
    ni = settings.model_dump(
        include={"server", "rate", "terminal", "range_v", "gain"}, exclude_none=True
    )
    sections: dict[str, Any] = {"ni": {**ni, "channels": channels}}
    if ports:
        named = enumerate(ports[: len(channels) // 2], start=1)
        sections["quspin"] = {"ports": {f"S{number}": port.port for number, port in named}}
    log.info(
        "Found %s and %d sensor ports. Which sensor is on which input and port cannot be detected: "
        "correct the list to match your wiring.",
        ", ".join(modules),
        len(ports),
    )
    return sections
