"""The choice of a driver, from the configuration."""

from typing import Protocol

from ..core.errors import ConfigError
from .base import Driver
from .fieldtrip import FieldTripPeer, FieldTripSettings
from .lsl import LslPeer, LslSettings
from .network.driver import NetworkDriver
from .neuro1 import Neuro1Driver, Neuro1Settings
from .ni import NiDriver, NiSettings
from .quspin import QuspinSettings
from .replay import ReplayDriver, ReplaySettings
from .simulator import SimulatorDriver, SimulatorSettings


class SourceConfig(Protocol):
    """The part of the configuration that describes the source of samples."""

    block_s: float
    simulate: SimulatorSettings
    replay: ReplaySettings
    ni: NiSettings
    quspin: QuspinSettings
    neuro1: Neuro1Settings
    lsl: LslSettings
    fieldtrip: FieldTripSettings

    def source_name(self) -> str | None: ...


def driver_for(config: SourceConfig) -> Driver:
    """The configured driver, not yet opened."""
    match config.source_name():
        case "simulate":
            return SimulatorDriver(config.simulate, config.block_s)
        case "replay" if config.replay.path:
            return ReplayDriver(config.replay.path, config.replay, config.block_s)
        case "ni" if config.ni.channels:
            return NiDriver(config.ni, config.block_s, config.quspin)
        case "neuro1":
            return Neuro1Driver(config.neuro1)
        case "lsl":
            return NetworkDriver(LslPeer(config.lsl), config.lsl, config.block_s)
        case "fieldtrip":
            return NetworkDriver(FieldTripPeer(config.fieldtrip), config.fieldtrip, config.block_s)
    raise ConfigError(
        "No source of samples is configured. Pass --simulate RIG or --replay FILE, or a --config "
        "with [[ni.channels]] or another `source`; `opmd init` writes one."
    )
