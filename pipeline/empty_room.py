"""The collection of an empty-room recording, and the choice of the segment to fit."""

from dataclasses import dataclass

import numpy as np

from ..core.block import Block
from ..core.changes import Calibration
from ..core.errors import OpmdError
from ..dsp.chain.calibration import fit_calibration
from ..dsp.chain.spec import ChainSpec
from ..dsp.health.subject import signs_of_subject

COLLECTED_BLOCK_S = 0.1
"""Add blocks no longer than this: a channel that is bad anywhere in one is lost for all of it."""
# Chosen by judgement, at twice what FSSSC needs: beyond this, channels count for more than time.
_ENOUGH_S = 20.0


@dataclass
class _Segment:
    """An unbroken range of samples, and the rows that are bad anywhere in it."""

    first: int
    stop: int
    bad: frozenset[int]


class EmptyRoomCollector:
    """A store of raw empty-room blocks, which fits a calibration to their best segment."""

    def __init__(self, spec: ChainSpec) -> None:
        self._spec = spec
        self._blocks: list[Block] = []
        self._segments: list[_Segment] = []
        self._signs: list[str] = []

    def add(self, block: Block) -> None:
        """The next raw block, with its `bad` rows and its events."""
        if block.samples:
            self._blocks.append(block)
            last = self._segments[-1] if self._segments else None
            if last and last.stop == block.first and last.bad == {*block.bad}:
                last.stop = block.stop
            else:
                self._segments.append(_Segment(block.first, block.stop, frozenset(block.bad)))

    def fit(self, created_ns: int) -> tuple[Calibration, int]:
        """The calibration, and the first sample of the segment that it was fitted to."""
        if not self._segments:
            raise OpmdError("The empty room holds no samples. Record it again.")
        best = self._best()
        blocks = [block for block in self._blocks if best.first <= block.first < best.stop]
        data = np.hstack([block.data for block in blocks])
        triggers = sum(event.kind == "trigger" for block in blocks for event in block.events)
        self._blocks.clear()
        blocks.clear()
        self._signs = signs_of_subject(self._spec.layout, self._spec.rate, data, best.bad, triggers)
        return fit_calibration(self._spec, data, best.bad, created_ns), best.first

    def signs(self) -> list[str]:
        """The signs of a subject in the segment that was fitted."""
        return self._signs

    def _best(self) -> _Segment:
        """Of the unbroken segments that are long enough, the longest with the most channels."""
        candidates: list[_Segment] = []
        for at, start in enumerate(self._segments):
            grown = _Segment(start.first, start.stop, start.bad)
            for following in self._segments[at + 1 :]:
                if following.first != grown.stop:
                    break
                if not following.bad <= grown.bad:
                    candidates.append(grown)
                grown = _Segment(grown.first, following.stop, grown.bad | following.bad)
            candidates.append(grown)
        enough = min(_ENOUGH_S * self._spec.rate, max(c.stop - c.first for c in candidates))
        return min(
            (c for c in candidates if c.stop - c.first >= enough),
            key=lambda c: (len(c.bad), c.first - c.stop),
        )
