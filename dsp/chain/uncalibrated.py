"""The mask of the primaries that a chain cannot clean, because its calibration lacks them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.block import Bad, Block
from ...core.changes import Calibration
from ...core.events import Event
from ...core.layout import Layout
from ..framework.protocols import PartlyFitted
from ..framework.stage import Stage


class UncalibratedMask:
    """Masks each primary that was bad in the empty room, until a stage has learnt it.

    Such a channel would otherwise pass with all its interference, among cleaned ones.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows: Bad = ()
        self._announced: Bad = ()

    def update(self, stages: Iterable[Stage[Any]], calibration: Calibration | None) -> None:
        """After a new calibration or model."""
        layout, names = self._layout, set(calibration.unusable if calibration else ())
        lacking = np.array([layout.names[row] in names for row in layout.field_rows], dtype=bool)
        fitted = (s.fitted_channels() for s in stages if names and isinstance(s, PartlyFitted))
        known = [channels for channels in fitted if channels is not None]
        uncleaned = lacking & layout.primary_fields() & ~np.any(known, axis=0)
        self._rows = tuple(layout.field_rows[uncleaned].tolist()) if known else ()

    def apply(self, block: Block) -> None:
        """Add the rows to a block's mask, with a `channel` event for each change."""
        if self._rows != self._announced:
            for row in sorted({*self._rows} ^ {*self._announced}):
                name, bad = self._layout.names[row], row in self._rows
                fields = {"channel": name, "bad": bad, "reason": "uncalibrated"}
                block.events += (Event(block.first, "channel", fields),)
            self._announced = self._rows
        if self._rows:
            block.bad = tuple(sorted({*block.bad, *self._rows}))
