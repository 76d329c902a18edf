"""The commands that the services run."""

from pathlib import Path

import zmq

from ...core.errors import ConfigError
from ...core.keys import use_key
from ...daemon.service import check_exposure
from ...drivers.factory import driver_for
from ...pipeline.config.schema import load_config
from . import DAEMON, RECORDER


def service_commands(config: Path, record: Path | None, key: Path | None) -> dict[str, list[str]]:
    """The arguments of `opmd` by service. What is wrong is refused now, and not only in a log."""
    settings = load_config(config)
    check_exposure(settings)
    driver_for(settings)
    # A service starts in Windows' own folder, and knows no letter of a network drive.
    commands = {DAEMON: ["serve", f"--config={config.resolve()}"]}
    if record is None:
        if key:
            raise ConfigError("--key is the recorder's key. Give --record too, or leave it out.")
        return commands
    if settings.security.keys and not key:
        raise ConfigError("The daemon has keys, so the recorder needs one. Give --key.")
    options = [f"--output={record.resolve()}", f"--address={settings.address}"]
    if key:
        with zmq.Context() as context, context.socket(zmq.REQ) as socket:
            use_key(socket, key)
        options.append(f"--key={key.resolve()}")
    return commands | {RECORDER: ["record", *options, "--follow", "--resume"]}
