"""`opmd check`: what the daemon would do with a configuration, found without a device."""

from collections.abc import Iterator
from contextlib import closing
from importlib.util import find_spec

from ..core.changes import Calibration
from ..core.errors import ConfigError, OpmdError
from ..drivers import neuro1
from ..drivers.base import SourceInfo
from ..drivers.factory import driver_for
from ..drivers.network.channels import chosen_kinds
from ..drivers.ni import describe_front_end, predict_source
from ..drivers.simulator import SimulatorDriver
from ..dsp.chain.chain import Chain
from ..dsp.stages.registry import STAGES
from ..formats.mne.read import is_fif, read_layout
from ..formats.tables.positions import read_positions
from ..pipeline.chain_status import ChainStatus
from ..pipeline.config.schema import Config, chain_spec_for
from ..pipeline.describe import describe_chains, describe_layout, how_to_name_references
from ..pipeline.inspection import RawInspection
from .realtime.runtime import history_capacity
from .service import check_exposure

_STREAMS = ("fast", "clean")


def check_config(config: Config) -> Iterator[str]:
    """Yield a description, or raise the error with which `opmd serve` would stop."""
    check_exposure(config)
    calibration = config.load_calibration()
    if config.source_name() is None:
        yield "No source is configured, so the chain is not checked against any channels."
        yield from _without_channels(config)
        return
    if config.source_name() in ("lsl", "fieldtrip"):
        yield from _describe_peer(config)
        yield from _missing_extras(config)
        yield from _without_channels(config)
        return
    source = _source(config, calibration)
    layout = RawInspection(config, source.layout, source.rate, live=True).layout
    spec = chain_spec_for(config, layout, source.rate)
    chains = {name: Chain(spec, name, calibration) for name in _STREAMS}
    statuses = {name: ChainStatus.of(chain, components=False) for name, chain in chains.items()}
    channels = [len(spec.layout), *(len(chain.layout) for chain in chains.values())]
    history_s = history_capacity(config, source, channels, statuses["clean"].hop) / source.rate

    yield f"Source: {config.source_name()}, {describe_layout(layout, source.rate)}"
    if config.source_name() == "ni":
        yield from describe_front_end(config.ni)
        yield from _missing_extras(config)
    block_s = config.block_s
    if config.source_name() == "neuro1":
        block_s = neuro1.FRAME_S
        assumed = "" if config.neuro1.rate else " Its rate is assumed: set neuro1.rate to be sure."
        yield f"{config.neuro1.title()} was not asked.{assumed}"
    access = "with keys" if config.security.keys else "without keys"
    yield f"Address: {config.address}, {access}; {history_s:.0f} s of history"
    delay_ms, block_ms = round(1e3 * source.delay_s, 1), round(1e3 * block_s, 1)
    yield f"raw   delay {delay_ms:g} ms, in blocks of {block_ms:g} ms"
    yield from describe_chains(statuses, source.rate, source.delay_s)
    yield from how_to_name_references(statuses["clean"], config.source_name())
    if idle := statuses["clean"].warning:
        yield f"Warning: {idle}"


def _source(config: Config, calibration: Calibration | None) -> SourceInfo:
    if config.source_name() == "neuro1":
        rate = config.neuro1.rate or (calibration.rate if calibration else neuro1.FASTEST_RATE)
        return neuro1.predict_source(config.neuro1, rate)
    if config.source_name() == "ni" and config.ni.channels:
        return predict_source(config.ni, config.quspin)
    with closing(driver_for(config)) as driver:
        return driver.open()


def _describe_peer(config: Config) -> Iterator[str]:
    name = str(config.source_name())
    settings = config.lsl if name == "lsl" else config.fieldtrip
    chosen_kinds(settings, name)
    if settings.unit == "V" and not settings.volts_per_nt:
        raise ConfigError(f"{name}.unit is V. Set {name}.volts_per_nt to the sensors' gain.")
    yield f"Source: {name}. {settings.title()} was not asked."
    yield "Only it knows its channels and its rate, so the chain is not checked against them."
    if name == "fieldtrip" and not settings.unit:
        yield "Warning: fieldtrip.unit is needed, unless the buffer has a FIF header."


def _missing_extras(config: Config) -> Iterator[str]:
    """No fault of the configuration, which may be meant for another machine."""
    needs = (
        ("quspin", "serial", config.quspin.ports),
        ("grpc", "grpc", config.ni.server),
        ("lsl", "mne_lsl", config.source_name() == "lsl"),
    )
    for extra, module, needed in needs:
        if needed and not find_spec(module):
            yield f"Warning: to serve this here, first run: pip install 'opmd[{extra}]'"


def _without_channels(config: Config) -> Iterator[str]:
    """The stages' delays follow from their settings, so any rig can stand in."""
    if (forward := config.head.forward) and not forward.is_file():
        raise ConfigError(f"head.forward: {forward} does not exist. Check the path.")
    if config.layout:
        (read_layout if is_fif(config.layout) else read_positions)(config.layout)
    source = SimulatorDriver(config.simulate).open()
    for stream in _STREAMS:
        names = [
            name for name in config.chain if STAGES[name].supports(getattr(config, name), stream)
        ]
        line = f"{stream:<6}{' -> '.join(names) or 'no stages'}"
        try:
            stages = chain_spec_for(config, source.layout, source.rate).build(stream)
        except OpmdError as error:
            yield f"{line}; on the rig {config.simulate.rig} it could not run: {error}"
        else:
            yield f"{line}; delay {1e3 * sum(stage.delay for stage in stages) / source.rate:g} ms"
