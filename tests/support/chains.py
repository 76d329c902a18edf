"""Running a chain of stages over arrays, as the pipeline would."""

from functools import cache
from itertools import pairwise

import numpy as np

from opmd.core.block import Block
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.chain.learning import ChainLearner
from opmd.dsp.chain.spec import ChainSpec
from opmd.dsp.stages.registry import STAGES


@cache
def simulate(seconds, **settings):
    """The simulation and its first seconds. Callers share the arrays, and must not alter them."""
    simulation = Simulation(SimulatorSettings(**settings))
    return simulation, simulation.next(round(seconds * simulation.rate))


def make_spec(layout, rate, stages, **settings):
    """`stages` is "a,b,c"; each keyword holds the settings of that stage."""
    made = {name: STAGES[name].settings_type(**values) for name, values in settings.items()}
    return ChainSpec(layout, float(rate), tuple(stages.split(",")), made)


def make_chain(spec, empty=None, stream="clean"):
    return Chain(spec, stream, None if empty is None else fit_calibration(spec, empty))


def run(chain, data, sizes=(1000,), masks=(), learn=False):
    """The whole output for data cut into blocks of these sizes, in turn."""
    learner = ChainLearner(chain.spec, "clean", chain.calibration) if learn else None
    for mask in masks:
        chain.schedule(mask)
        if learner:
            learner.schedule(mask)
    cuts = np.cumsum(np.resize(sizes, data.shape[1]))
    cuts = [0, *cuts[cuts < data.shape[1]].tolist(), data.shape[1]]
    output = []
    for first, stop in pairwise(cuts):
        block = Block(data[:, first:stop], first)
        for model in learner.process(block) if learner else ():
            chain.schedule(model)
        output += chain.process(block)
        assert (output[-1].stop if output else 0) >= stop - chain.delay
    output += chain.flush()
    assert [block.first for block in output] == [0, *(block.stop for block in output[:-1])]
    return np.hstack([block.data for block in output])
