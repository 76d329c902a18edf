"""Scores of a cleaning against the simulator's truth, for the demo, the tests and benchmarks."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ..core.block import Array, Block
from ..drivers.simulator import Simulation, SimulatorSettings
from ..dsp import metrics
from ..dsp.stages.filter import FilterSettings, filter_fields
from ..pipeline.runner import OnChange, Runner

Cleaner = Callable[[Array], Array]
"""From raw (channels, samples) to cleaned, the default `filter` stage included."""


class Score(NamedTuple):
    """The error and the distortion of one cleaning, as `dsp.metrics` defines them."""

    error: float
    distortion: float


class SimulatedRecording:
    """The first seconds of a simulation, with the true brain signal and sensor noise in them.

    Scores are of the primaries. A `span` is a start in seconds, and perhaps a stop. By default it
    starts when the chain has settled: after `metrics.SETTLING_S`, or halfway if that is sooner.
    """

    def __init__(self, settings: SimulatorSettings, seconds: float) -> None:
        self.simulation = Simulation(settings)
        self.layout, self.rate = self.simulation.layout, self.simulation.rate
        self.primaries = self.layout.rows("primary")
        self.parts = self.simulation.next(round(seconds * self.rate))
        self.settled = round(min(metrics.SETTLING_S * self.rate, self.parts.data.shape[1] / 2))
        self._truths: dict[str, Array] = {}

    def filtered(self, data: Array) -> Array:
        """Put (channels, samples) through the default `filter` stage alone."""
        result, rows = data.copy(), self.layout.field_index
        result[rows] = filter_fields(FilterSettings(), self.rate, data[rows])
        return result

    def scored(self, data: Array, *span: float) -> Array:
        """The part of (channels, samples) that is scored."""
        first = round(span[0] * self.rate) if span else self.settled
        stop = round(span[1] * self.rate) if len(span) > 1 else None
        return data[self.primaries, first:stop]

    def truth(self, part: Literal["brain", "noise"], *span: float) -> Array:
        """What a perfect cleaning would leave of one part, where it is scored."""
        if part not in self._truths:
            self._truths[part] = self.filtered(getattr(self.parts, part))
        return self.scored(self._truths[part], *span)

    def error(self, cleaned: Array, *span: float) -> float:
        brain, noise = self.truth("brain", *span), self.truth("noise", *span)
        return metrics.error(self.scored(cleaned, *span), brain, noise, self.rate)

    def score(self, cleaner: Cleaner, *span: float) -> Score:
        """Clean twice: with the brain's sign reversed, and then as recorded."""
        minus, cleaned = self.scored(cleaner(self.parts.flipped), *span), cleaner(self.parts.data)
        plus, brain = self.scored(cleaned, *span), self.truth("brain", *span)
        return Score(self.error(cleaned, *span), metrics.distortion(plus, minus, brain, self.rate))


def clean_array(runner: Runner, data: Array, on_change: OnChange = lambda _: None) -> Array:
    """Put (channels, samples), from sample 0, through a runner that has not been used."""
    return np.hstack([block.data for block in runner.run([Block(data, 0)], on_change)])
