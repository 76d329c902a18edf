"""`opmd devices` and `opmd sensors`."""

import inspect
from collections.abc import Callable, Generator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import typer

from .options import ConfigFile, DaemonAddress, Key

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Names = Annotated[
    list[str] | None, typer.Option("--sensor", metavar="NAME", help="Only this sensor; repeatable.")
]
Ports = Annotated[
    list[str] | None,
    typer.Option("--port", metavar="PORT", help="A serial port to use directly; repeatable."),
]
Timeout = Annotated[
    float | None, typer.Option("--timeout", metavar="SECONDS", help="The time-out of each step.")
]
Unverified = Annotated[
    bool, typer.Option("--unverified", help="Allow a command that no document confirms.")
]


def devices(
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Ask NI's gRPC device server.")
    ] = None,
    config: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """List NI modules and QuSpin ports."""
    from ..drivers.ni import NiSettings
    from .hardware_tables import show_devices

    settings = NiSettings.on_server(server)
    if config and not server:
        from ..pipeline.config.schema import load_config

        settings = load_config(config).ni
    show_devices(settings, as_json)


sensors = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Control QuSpin sensors: through the daemon, or directly with --config or --port.",
)


@contextmanager
def _connect(
    config: ConfigFile, ports: list[str], address: DaemonAddress, key: Key, timeout_s: Timeout
) -> Generator[Callable[[dict[str, Any]], dict[str, Any]]]:
    """Yield a function that sends one request, to the sensors' ports or else to the daemon."""
    if not config and not ports:
        from ..clients.control import Control, DaemonTimeout

        with Control(address, key) as daemon:
            try:
                yield lambda fields: daemon.request("sensors", **fields)
            except DaemonTimeout as error:
                raise DaemonTimeout(f"{error} With no daemon, give --config or --port.") from None
        return

    from ..drivers.quspin import QuspinSettings, SensorControl

    settings, gains = QuspinSettings(), {}
    if config:
        from ..pipeline.config.schema import load_config

        loaded = load_config(config)
        if loaded.source_name() == "neuro1" and not ports:
            from ..drivers.neuro1 import Neuro1Control

            with Neuro1Control(loaded.neuro1) as neuro1:
                yield neuro1.request
            return
        settings, gains = loaded.quspin, loaded.ni.gains
    with SensorControl(settings.on_ports(ports).with_timeout(timeout_s), gains) as control:
        yield control.request


def _add_action(action: str, summary: str, modes: str | None = None) -> None:
    """Add a subcommand of `opmd sensors`. With `modes`, it takes one of them as its argument."""

    def with_mode(
        mode: Annotated[str, typer.Argument(metavar=modes)],
        sensor: Names = None,
        config: ConfigFile = None,
        port: Ports = None,
        timeout: Timeout = None,
        unverified: Unverified = False,
        as_json: AsJson = False,
        address: DaemonAddress = None,
        key: Key = None,
    ) -> None:
        from ..drivers.quspin.request import parse_request
        from .hardware_tables import follow_order

        fields = {"action": action, "value": mode or None, "sensors": sensor or []}
        order = parse_request({**fields, "timeout_s": timeout, "unverified": unverified})
        with _connect(config, port or [], address, key, timeout) as request:
            follow_order(request, order, as_json)

    def without_mode(**options: Any) -> None:
        with_mode("", **options)

    vars(without_mode)["__signature__"] = inspect.signature(partial(with_mode, ""))
    sensors.command(action, help=summary)(with_mode if modes else without_mode)


_add_action("status", "Show each sensor's locks, temperature and coil fields.")
_add_action("prepare", "Run the morning sequence: start, set the gain, zero and calibrate.")
_add_action("start", "Heat the cells and lock the lasers.")
_add_action("zero", "Null the field at each cell with the sensor's own coils.")
_add_action("calibrate", "Calibrate each sensor's response with its own test field.")
_add_action("gain", "Set the gain of the analog output.", "0.33x|1x|3x")
_add_action("axis", "Choose the sensitive axes of dual-axis sensors.", "z|y|dual")
