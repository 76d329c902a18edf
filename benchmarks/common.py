"""The parts that the denoising benchmarks share: simulated experiments, and figures with bounds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opmd.core.block import Array
from opmd.core.changes import Calibration
from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.framework.stage import Stream
from opmd.offline.scoring import SimulatedRecording, clean_array
from opmd.pipeline.config.schema import Config, chain_spec_for, load_config
from opmd.pipeline.runner import OnChange, Runner

UNSEEN_ROOM = 100
"""Nothing was tuned on the simulator's rooms from this one up."""


class Pipeline:
    """A cleaner that is the daemon's own inspector, learner and chain. Each call starts afresh."""

    runner: Runner
    """Of the last call, with its chain and its events."""

    def __init__(
        self,
        config: Config,
        layout: Layout,
        rate: float,
        calibration: Calibration | None,
        stream: Stream = "clean",
    ) -> None:
        self._arguments = config, layout, rate, stream, calibration

    def __call__(self, data: Array, on_change: OnChange = lambda _: None) -> Array:
        self.runner = Runner(*self._arguments)
        return clean_array(self.runner, data, on_change)


class Experiment(SimulatedRecording):
    """A simulated recording, and the empty room that a lab would have recorded before it."""

    def __init__(
        self, settings: SimulatorSettings, seconds: float = 80.0, empty_s: float = 60.0
    ) -> None:
        super().__init__(settings, seconds)
        self.settings, self._empty_s = settings, empty_s
        self._calibrations: dict[str, Calibration] = {}

    @cached_property
    def empty(self) -> Array:
        """In the recording's layout, with zeros for the auxiliary channels."""
        data = Simulation(self.settings.empty_room()).next(round(self._empty_s * self.rate)).data
        return np.pad(data, ((0, len(self.layout) - len(data)), (0, 0)))

    def calibration(self, config: Config | None = None) -> Calibration:
        config = config or load_config()
        if (key := config.to_toml()) not in self._calibrations:
            spec = chain_spec_for(config, self.layout, self.rate)
            self._calibrations[key] = fit_calibration(spec, self.empty)
        return self._calibrations[key]

    def pipeline(
        self, config: Config | None = None, stream: Stream = "clean", calibrated: bool = True
    ) -> Pipeline:
        calibration = self.calibration(config) if calibrated else None
        return Pipeline(config or load_config(), self.layout, self.rate, calibration, stream)


def lowest_near_best(errors: Sequence[float]) -> int:
    """Of a method's errors by rising rank, the first within 5% of the least.

    Near its least the error is flat while the distortion climbs, so the very least would be unfair.
    """
    return int(np.argmax(np.less_equal(errors, 1.05 * min(errors))))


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
