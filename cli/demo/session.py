"""The demo's session on the simulator, through the commands that a lab would run."""

import logging
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from ...core.address import DEFAULT_ADDRESS, Address
from ...core.changes import Calibration
from ...core.errors import ConfigError, OpmdError
from ...drivers.simulator import Simulation, SimulatorSettings
from ...dsp.chain.calibration import fit_calibration
from ...formats.store.calibration import save_calibration
from ...formats.store.run_paths import RunPaths
from ...pipeline.config.schema import chain_spec_for, load_config
from .child import ChildCommand

log = logging.getLogger(__name__)

_EMPTY_ROOM_S = 60.0
_MIN_S, _MAX_S = 1.0, 3600.0


@dataclass(frozen=True)
class Demo:
    """The outcome of a demo: the scene, its calibration and the recorded run."""

    settings: SimulatorSettings
    calibration: Calibration
    run: RunPaths


def run_demo(
    rig: str,
    worn: bool,
    seconds: float,
    folder: Path,
    address: str | None,
    browser: bool,
    stop: threading.Event,
    progress: Callable[[float], None] = lambda _: None,
) -> Demo:
    """Calibrate, then serve, view and record for `seconds` or until `stop` is set."""
    if not _MIN_S <= seconds <= _MAX_S:
        raise ConfigError(f"--seconds must be between {_MIN_S:g} and {_MAX_S:g}.")
    config = load_config(options={"simulate": {"rig": rig, "worn": worn}, "address": address})
    if not (wanted := Address.parse(config.address)).is_loopback:
        raise ConfigError(f"The demo serves this machine only. Give --address {DEFAULT_ADDRESS}.")
    folder.mkdir(parents=True, exist_ok=True)
    log.info("Fitting %g s of the empty room around the simulated rig %s.", _EMPTY_ROOM_S, rig)
    empty_room = Simulation(config.simulate.empty_room())
    spec = chain_spec_for(config, empty_room.layout, empty_room.rate)
    calibration = fit_calibration(spec, empty_room.next(round(_EMPTY_ROOM_S * spec.rate)).data)

    with ExitStack() as stack:
        # On Windows the workers of a daemon that crashed may still have its log open.
        temporary = tempfile.TemporaryDirectory(prefix="opmd-", ignore_cleanup_errors=True)
        scratch = Path(stack.enter_context(temporary))
        save_calibration(scratch / "room.npz", calibration)

        def start(name: str, *arguments: object) -> ChildCommand:
            command = ChildCommand(scratch, name, *arguments, "--address", at)
            return stack.enter_context(closing(command))

        scene = "--simulate", rig, "--set", f"simulate.worn={str(worn).lower()}"
        # Another program, such as a second demo, can take the port before the daemon binds it.
        for retries in (2, 1, 0):
            at = _free_address(wanted)
            daemon = start("serve", *scene, "--calibration", scratch / "room.npz")
            if daemon.wait_for_line("Serving", stop) or stop.is_set():
                break
            if not retries:
                daemon.check()
        log.info("The daemon is at %s. Recording %g s into %s.", at, seconds, folder)
        began = time.monotonic()
        recorder = start("record", "-o", folder, "--seconds", seconds, "--from-start")
        viewer = start("view", "-o", folder, *([] if browser else ["--no-browser"]))
        if viewer.wait_for_line("http", stop):
            log.info("The viewer is at %s", viewer.output().strip())
        viewer.check()
        while recorder.running and not stop.wait(0.1):
            daemon.check()
            progress(min(1.0, (time.monotonic() - began) / seconds))
        # Ctrl-C reaches the recorder too.
        recorder.close(grace_s=2)
        if not stop.is_set():
            recorder.check()
        runs = (RunPaths.of(Path(line.strip())) for line in recorder.output().splitlines())
        if (run := next(filter(None, runs), None)) is None:
            raise OpmdError("The demo was stopped before it had recorded anything. Run it again.")
    return Demo(config.simulate, calibration, RunPaths(folder, run.number))


def _free_address(wanted: Address) -> Address:
    """The wanted pair of ports if it is free, or else a pair that the system picks."""
    family = socket.AF_INET6 if wanted.is_ipv6 else socket.AF_INET
    for port in (wanted.port, *[0] * 50):
        with (
            suppress(OSError, OverflowError),
            socket.create_server((wanted.host, port), family=family) as control,
        ):
            port = control.getsockname()[1]
            socket.create_server((wanted.host, port + 1), family=family).close()
            return Address(wanted.host, port)
    raise OpmdError(f"No two adjacent ports are free on {wanted.host}. Check the network set-up.")
