"""What the denoising benchmarks share: simulated trials, the product's pipeline, and the scores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opmd.core.block import Array, Block
from opmd.core.changes import Calibration
from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp import metrics
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.framework.stage import Stream
from opmd.dsp.stages.filter import FilterSettings, filter_fields
from opmd.pipeline.config.schema import Config, chain_spec_for, load_config
from opmd.pipeline.runner import Runner

Cleaner = Callable[[Array], Array]
"""From raw (channels, samples) to cleaned, the default `filter` stage included."""


class Score(NamedTuple):
    error: float
    distortion: float


class Trial:
    """One simulated run, and the empty room that a lab would have recorded before it."""

    def __init__(
        self, settings: SimulatorSettings, seconds: float = 80.0, empty_s: float = 60.0
    ) -> None:
        self.settings, self._empty_s = settings, empty_s
        self.simulation = Simulation(settings)
        self.layout, self.rate = self.simulation.layout, self.simulation.rate
        self.parts = self.simulation.next(round(seconds * self.rate))
        self.primaries = self.layout.rows("primary")
        self.settled = round(min(metrics.SETTLING_S, seconds / 2) * self.rate)

    @cached_property
    def empty(self) -> Array:
        """In the trial's layout, with zeros for the auxiliary channels."""
        data = Simulation(self.settings.empty_room()).next(round(self._empty_s * self.rate)).data
        return np.pad(data, ((0, len(self.layout) - len(data)), (0, 0)))

    @cached_property
    def brain(self) -> Array:
        """What a perfect cleaning would give on the scored channels and samples."""
        return self.scored(self.filtered(self.parts.brain))

    @cached_property
    def noise(self) -> Array:
        return self.scored(self.filtered(self.parts.noise))

    def filtered(self, data: Array) -> Array:
        """Through the default `filter` stage alone: the untreated cleaner."""
        result, rows = data.copy(), self.layout.field_index
        result[rows] = filter_fields(FilterSettings(), self.rate, data[rows])
        return result

    def scored(self, data: Array) -> Array:
        """The primaries, once the chain has settled."""
        return data[self.primaries, self.settled :]

    def calibration(self, config: Config | None = None) -> Calibration:
        return fit_calibration(
            chain_spec_for(config or load_config(), self.layout, self.rate), self.empty
        )

    def pipeline(
        self, config: Config | None = None, stream: Stream = "clean", calibrated: bool = True
    ) -> Cleaner:
        """The daemon's own inspector, learner and chain."""
        calibration = self.calibration(config) if calibrated else None
        return pipeline(config or load_config(), self.layout, self.rate, calibration, stream)

    def score(self, cleaner: Cleaner) -> Score:
        plus, minus = (self.scored(cleaner(x)) for x in (self.parts.data, self.parts.flipped))
        return Score(
            metrics.error(plus, self.brain, self.noise, self.rate),
            metrics.distortion(plus, minus, self.brain, self.rate),
        )


def pipeline(
    config: Config,
    layout: Layout,
    rate: float,
    calibration: Calibration | None,
    stream: Stream = "clean",
) -> Cleaner:
    return lambda data: run(Runner(config, layout, rate, stream, calibration), data)


def run(runner: Runner, data: Array) -> Array:
    return np.hstack([block.data for block in runner.run([Block(data, 0)])])


@dataclass(frozen=True)
class Figure:
    """One measure, with a value for each room."""

    name: str
    values: Iterable[float]
    at_most: float | None = None
    at_least: float | None = None

    HEADER = f"{'':<68}{'median':>9}{'worst':>9}   bound"

    @property
    def missed(self) -> bool:
        median = np.median(list(self.values))
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.at_most is None else self.at_most
        return not low <= median <= high

    def __str__(self) -> str:
        values = list(self.values)
        worst = max(values) if self.at_least is None else min(values)
        bounds = ((">=", self.at_least), ("<=", self.at_most))
        bound = " ".join(f"{sign} {value:g}" for sign, value in bounds if value is not None)
        verdict = bound and ("MISSED" if self.missed else "met")
        numbers = "".join(
            f"{value:>9.{3 + (value >= 1000)}g}" for value in (np.median(values), worst)
        )
        return f"{self.name:<68}{numbers}   {bound:<9} {verdict}".rstrip()
