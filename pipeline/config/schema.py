"""The configuration's schema: one model, filled from a TOML file and the command line."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import tomli_w
from pydantic import Field, create_model, field_validator

from ...core.address import DEFAULT_ADDRESS, Address
from ...core.changes import Calibration
from ...core.errors import ConfigError, OpmdError, suggest
from ...core.layout import Layout
from ...core.settings import Settings
from ...drivers.fieldtrip import FieldTripSettings
from ...drivers.lsl import LslSettings
from ...drivers.neuro1 import Neuro1Settings
from ...drivers.ni import NiSettings
from ...drivers.quspin import QuspinSettings
from ...drivers.replay import ReplaySettings
from ...drivers.simulator import SimulatorSettings
from ...dsp.chain.spec import ChainSpec
from ...dsp.framework.protocols import Adaptive
from ...dsp.geometry.displacement import displacement_rows
from ...dsp.geometry.head import Head
from ...dsp.health import HealthSettings
from ...dsp.stages.registry import DEFAULT_CHAIN, STAGES
from ...dsp.triggers import TriggerSettings
from ...formats.store.calibration import load_calibration
from ...formats.store.run_paths import RunPaths
from ..pose import PoseSettings
from .parsing import Layer, Table, from_options, parse, read_assignment, read_toml
from .sections import HeadSettings, HistorySettings, MetricsSettings, SecuritySettings

SourceName = Literal["ni", "neuro1", "lsl", "fieldtrip", "simulate", "replay"]


class _Sections(Settings):
    """The daemon as a whole."""

    source: SourceName | None = Field(default=None, examples=["simulate"])
    """Where the samples come from. It is needed only if more than one of them is configured."""
    address: str = DEFAULT_ADDRESS
    """Control listens here, and data on the next port."""
    stages: tuple[str, ...] | None = Field(default=None, examples=[list(DEFAULT_CHAIN)])
    """The chain. A stage named here must be able to run; a default one may be skipped."""
    calibration: Path | None = Field(default=None, examples=["empty-room.npz"])
    """A file made by `opmd calibrate`."""
    layout: Path | None = Field(default=None, examples=["layout.tsv"])
    """A layout file for the daemon's source, whichever that is, such as one from `opmd coils`."""
    block_s: float = Field(default=0.01, ge=0.001, le=0.5)
    """The length of a raw block."""
    line_hz: float | None = Field(default=None, gt=0, le=1000, examples=[50.0])
    """The mains frequency, as stored with recordings. By default the source gives it."""

    simulate: SimulatorSettings = Field(default_factory=SimulatorSettings)
    replay: ReplaySettings = Field(default_factory=ReplaySettings)
    ni: NiSettings = Field(default_factory=NiSettings)
    quspin: QuspinSettings = Field(default_factory=QuspinSettings)
    neuro1: Neuro1Settings = Field(default_factory=Neuro1Settings)
    lsl: LslSettings = Field(default_factory=LslSettings)
    fieldtrip: FieldTripSettings = Field(default_factory=FieldTripSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)
    pose: PoseSettings = Field(default_factory=PoseSettings)
    triggers: TriggerSettings = Field(default_factory=TriggerSettings)
    health: HealthSettings = Field(default_factory=HealthSettings)
    history: HistorySettings = Field(default_factory=HistorySettings)
    security: SecuritySettings = Field(default_factory=SecuritySettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)

    @field_validator("address")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        return str(Address.parse(text))

    @field_validator("stages")
    @classmethod
    def _known_stages(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names is None:
            return None
        names = tuple(name.lower() for name in names)
        for name in names:
            if name not in STAGES:
                raise ConfigError(f"There is no stage {name!r}. {suggest(name, STAGES)}")
            if names.count(name) > 1:
                raise ConfigError(f"The stage {name} is in the chain twice. Name it once.")
        return names

    @property
    def chain(self) -> tuple[str, ...]:
        return DEFAULT_CHAIN if self.stages is None else self.stages

    @property
    def may_learn(self) -> bool:
        """Whether a stage of the chain can have a learner."""
        return any(issubclass(STAGES[name], Adaptive) for name in self.chain)

    def chain_settings(self) -> Table:
        """The chain and the stage settings that the user gave, as plain values."""
        return self.model_dump(mode="json", include={"stages", *STAGES}, exclude_unset=True)

    def source_name(self) -> SourceName | None:
        """The source that was chosen, or the only one that is configured."""
        configured: dict[SourceName, Any] = {
            "ni": self.ni.channels,
            "neuro1": self.neuro1.model_fields_set,
            "lsl": self.lsl.model_fields_set,
            "fieldtrip": self.fieldtrip.model_fields_set,
            "replay": self.replay.path,
            "simulate": self.simulate.model_fields_set,
        }
        found: list[SourceName] = [name for name, present in configured.items() if present]
        if self.source is None and len(found) > 1:
            raise ConfigError(
                f"Both [{found[0]}] and [{found[1]}] are configured. Choose one, with "
                f'source = "{found[0]}" at the top of the file.'
            )
        return self.source or next(iter(found), None)

    def load_calibration(self) -> Calibration | None:
        """Read the configured calibration. A file that cannot be read is a `ConfigError`."""
        try:
            return load_calibration(self.calibration) if self.calibration else None
        except OpmdError as error:
            raise ConfigError(str(error)) from error

    def to_toml(self) -> str:
        """TOML with the defaults of the stages in use, so that a later release reads the same."""
        whole = self.model_dump(mode="json", exclude_none=True, include={*self.chain, "health"})
        chosen = self.model_dump(mode="json", exclude_none=True, exclude_unset=True)
        return tomli_w.dumps(chosen | whole)


if TYPE_CHECKING:
    Config = _Sections
else:
    # Each registered stage adds a section.
    Config = create_model(
        "Config",
        __base__=_Sections,
        __doc__=_Sections.__doc__,
        __module__=__name__,
        **{
            name: (stage.settings_type, Field(default_factory=stage.settings_type))
            for name, stage in STAGES.items()
        },
    )


def load_config(
    path: Path | None = None,
    stages: str | None = None,
    sets: Iterable[str] | None = None,
    options: Mapping[str, Any] | None = None,
    run: RunPaths | None = None,
) -> Config:
    """Load the file, then each `section.key=value` of `sets`, then `stages` and nested `options`.

    A relative path in the file starts from the file's folder. An option that is None is not given.
    A recorded `run` supplies the file if there is none, and the calibration at its start.
    """
    path = path or (run and run.config)
    layers = [read_toml(path)] if path else []
    if run is not None:
        layers.append(Layer({"calibration": run.calibration if run.calibration.exists() else None}))
    layers += map(read_assignment, sets or ())
    return parse(Config, *layers, from_options({"stages": stages, **(options or {})}))


def chain_spec_for(config: Config, layout: Layout, rate: float) -> ChainSpec:
    """The configured chain for these channels. Its layout has what `[head]` adds."""
    settings = {name: getattr(config, name) for name in STAGES}
    # Movement compensation may have taken the head from where `[head]` has it to a destination.
    if not displacement_rows(layout) or settings["sss"].destination == "layout":
        layout = with_configured_head(layout, config.head)
    head = Head(config.head.origin_m, config.head.radius_m)
    if config.head.forward is not None:
        from ...formats.mne.lead_field import read_forward

        forward = read_forward(config.head.forward, layout)
        head = replace(head, lead_field=forward.lead_field, sources=forward.sources)
    return ChainSpec(layout, rate, config.stages, settings, head)


def with_stage_settings(spec: ChainSpec, config: Config, table: Table) -> ChainSpec:
    """The chain with a client's choice of `stages` and their settings, which may name no path."""
    for key in table:
        if key not in ("stages", *STAGES):
            raise ConfigError(f"There is no stage {key[:40]!r}. {suggest(key[:40], STAGES)}")
    chosen = parse(Config, Layer(config.chain_settings()), Layer(table, folder=None))
    # The stages that run now must be calibrated too, whichever the client names.
    names = chosen.stages and tuple(dict.fromkeys((*(config.stages or ()), *chosen.stages)))
    return replace(spec, stages=names, settings={name: getattr(chosen, name) for name in STAGES})


def with_configured_head(layout: Layout, head: HeadSettings) -> Layout:
    """The layout with the configured fiducials and device-to-head transform."""
    fiducials = {}
    if head.nasion_m and head.lpa_m and head.rpa_m:
        fiducials = {"nasion": head.nasion_m, "lpa": head.lpa_m, "rpa": head.rpa_m}
    return layout.with_head_of(Layout((), fiducials, head.device_to_head))
