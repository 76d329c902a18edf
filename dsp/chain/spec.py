"""Which stages to run, with which settings, on which channels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...core.layout import Layout
from ...core.settings import Settings
from ..framework.cascade import Cascade
from ..framework.stage import Stage, StageContext, Stream
from ..geometry.head import Head
from ..stages.registry import DEFAULT_CHAIN, STAGES


@dataclass(frozen=True)
class ChainSpec:
    """A chain's specification: all that it takes to build the chain, in any process."""

    layout: Layout
    rate: float
    stages: tuple[str, ...] | None = None
    """None is the default chain, whose stages may be skipped."""
    settings: Mapping[str, Settings] = field(default_factory=dict)
    """By stage name; defaults for the rest."""
    head: Head = field(default_factory=Head)
    with_bypassed: bool = False
    """Let later stages allow for a bypassed stage's matrix, as the first release wrongly did.

    It serves only to rebuild the chain that cleaned one of that release's recordings.
    """
    first_version: bool = False
    """Have `fsssc` make its filter as its version 1 did, to rebuild such a recording's chain."""

    @property
    def names(self) -> tuple[str, ...]:
        return DEFAULT_CHAIN if self.stages is None else self.stages

    def settings_of(self, name: str) -> Any:
        return self.settings.get(name) or STAGES[name].settings_type()

    def build(self, stream: Stream) -> list[Stage[Any]]:
        """The stages that have a form for this stream."""
        stages: list[Stage[Any]] = []
        for name in self.names:
            settings = self.settings_of(name)
            if STAGES[name].supports(settings, stream):
                layout = stages[-1].layout if stages else self.layout
                upstream = Cascade(stages, self.with_bypassed)
                context = StageContext(
                    layout, self.rate, stream, self.head, upstream, self.first_version
                )
                stages.append(STAGES[name].create(settings, context))
        return stages
