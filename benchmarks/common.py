"""The parts that the denoising benchmarks share: simulated experiments, and figures with bounds."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opmd.core.block import Array
from opmd.core.changes import Calibration
from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.framework.stage import Stream
from opmd.offline.scoring import Cleaner, SimulatedRecording, clean_array
from opmd.pipeline.config.schema import Config, chain_spec_for, load_config
from opmd.pipeline.runner import Runner


class Experiment(SimulatedRecording):
    """A simulated recording, and the empty room that a lab would have recorded before it."""

    def __init__(
        self, settings: SimulatorSettings, seconds: float = 80.0, empty_s: float = 60.0
    ) -> None:
        super().__init__(settings, seconds)
        self.settings, self._empty_s = settings, empty_s

    @cached_property
    def empty(self) -> Array:
        """In the recording's layout, with zeros for the auxiliary channels."""
        data = Simulation(self.settings.empty_room()).next(round(self._empty_s * self.rate)).data
        return np.pad(data, ((0, len(self.layout) - len(data)), (0, 0)))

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


def pipeline(
    config: Config,
    layout: Layout,
    rate: float,
    calibration: Calibration | None,
    stream: Stream = "clean",
) -> Cleaner:
    return lambda data: clean_array(Runner(config, layout, rate, stream, calibration), data)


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
