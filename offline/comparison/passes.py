"""One pass of an excerpt through a chain, which learns as it would live."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.block import Array, Bad, Block
from ...core.changes import Calibration
from ...core.events import Event
from ...dsp.chain.chain import Chain
from ...dsp.chain.learning import ChainLearner
from ...dsp.chain.spec import ChainSpec
from .excerpt import Excerpt
from .probes import Probes

# A chain's gain is averaged over this many instants, if it changes at all.
_INSTANTS = 6


@dataclass(frozen=True, eq=False)
class Output:
    """What a chain made of an excerpt."""

    data: Array
    """(scored primaries, decimated samples) in tesla."""
    events: list[Event]
    """The chain's own."""
    gains: dict[float, Array]
    """By frequency, the (scored primaries, channels) mean gain over the scored time.

    As in `chain_forward`, it is the real part of the response without the `filter` stage.
    """


def run_pass(
    excerpt: Excerpt,
    spec: ChainSpec,
    calibration: Calibration | None,
    added: tuple[int, Probes] | None = None,
    frequencies_hz: Sequence[float] = (),
    advance: Callable[[float], None] = lambda _: None,
) -> Output:
    """`added` is a sign and the sources to add with it. `advance` is told of each second done."""
    chain, raw, size = Chain(spec, "clean", calibration), excerpt.raw, round(excerpt.rate)
    learner = ChainLearner(spec, "clean", calibration) if chain.adaptive else None
    for mask in excerpt.masks:
        chain.schedule(mask)
        if learner:
            learner.schedule(mask)
    starts = range(0, raw.samples, size)
    settled = starts[int(excerpt.settling_s) :]
    varies = learner or any(stage.is_time_varying for stage in chain.stages)
    instants = settled[:: -(-len(settled) // _INSTANTS)] if varies else settled[:1]
    gains = {hz: np.zeros((len(excerpt.rows), len(spec.layout))) for hz in frequencies_hz}
    data, events = np.zeros((len(excerpt.rows), raw.samples), np.float32), []

    def keep(blocks: list[Block]) -> Bad:
        for block in blocks:
            data[:, block.first - raw.first : block.stop - raw.first] = block.data[excerpt.rows]
            events.extend(block.events)
        return blocks[-1].bad if blocks else ()

    unit = np.eye(len(spec.layout))
    for at in starts:
        block = Block(raw.data[:, at : at + size], raw.first + at)
        if added:
            sign, probes = added
            field = probes.patterns @ probes.courses[:, at : at + size]
            block = replace(block, data=block.data + sign * field)
        for model in learner.process(block) if learner else ():
            chain.schedule(model)
        # A channel that is masked for a moment should not count as lost throughout.
        bad = tuple(row for row in keep(chain.process(block)) if row not in excerpt.rows)
        for hz in gains if at in instants else ():
            response = chain.response(hz, unit, bad, temporal=False)
            gains[hz] += np.real(response[excerpt.rows]) / len(instants)
        advance(block.samples / excerpt.rate)
    keep(chain.flush())
    return Output(excerpt.decimated(data).astype(float), events, gains)
