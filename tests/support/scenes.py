"""A short simulated run, cleaned by the daemon's own pipeline and scored."""

from functools import cache

import numpy as np

from opmd.core.block import Block
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp import metrics
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.dsp.stages.filter import FilterSettings, filter_fields
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.runner import Runner


@cache
def calibration_of(rig):
    empty = Simulation(SimulatorSettings(rig=rig).empty_room())
    return fit_calibration(
        ChainSpec(empty.layout, empty.rate), empty.next(round(30 * empty.rate)).data
    )


class Scene:
    def __init__(self, rig, seconds, calibrated=True, **settings):
        self.simulation = simulation = Simulation(SimulatorSettings(rig=rig, **settings))
        self.layout, self.rate = simulation.layout, simulation.rate
        self.parts = simulation.next(round(seconds * self.rate))
        self.calibration = calibration_of(rig) if calibrated else None

    def clean(self, *sets, data=None, stream="clean", stages=None):
        """Afterwards `offline` holds the chain and its events."""
        config = load_config(stages=stages, sets=sets)
        self.runner = Runner(config, self.layout, self.rate, stream, self.calibration)
        blocks = self.runner.run([Block(self.parts.data if data is None else data, 0)])
        return np.hstack([block.data for block in blocks])

    def events(self, kind):
        return [event for event in self.runner.events if event.kind == kind]

    def part(self, data, start_s, stop_s=None):
        stop = None if stop_s is None else round(stop_s * self.rate)
        return data[self.layout.rows("primary"), round(start_s * self.rate) : stop]

    def truth(self, name, *span):
        filtered = filter_fields(FilterSettings(), self.rate, getattr(self.parts, name))
        return self.part(filtered, *span)

    def error(self, cleaned, *span):
        truth = self.truth("brain", *span), self.truth("noise", *span)
        return metrics.error(self.part(cleaned, *span), *truth, self.rate)

    def scores(self, start_s, *sets, **options):
        """Error and distortion."""
        minus = self.clean(*sets, data=self.parts.flipped, **options)
        plus = self.clean(*sets, **options)
        both = self.part(plus, start_s), self.part(minus, start_s)
        distortion = metrics.distortion(*both, self.truth("brain", start_s), self.rate)
        return self.error(plus, start_s), distortion
