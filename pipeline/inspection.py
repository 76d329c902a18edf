"""The inspection of raw data before any cleaning, live and offline alike."""

import threading
from typing import Any

import numpy as np

from ..core.block import Array, Block
from ..core.changes import Mask
from ..core.events import FORCED_REASONS, Event, TriggerLines
from ..core.layout import Layout
from ..dsp.health import Inspector
from ..dsp.stages.sss import Sss
from ..dsp.triggers import TriggerDetector
from ..formats.layouts import apply_layout
from .config.schema import Config, with_configured_head
from .head_track import head_track_for
from .marks import Marks
from .pose import pose_for


class RawInspection:
    """The step from a source's blocks to `raw`: gains and pose, then faults and triggers.

    One thread gives it blocks, and any thread may mark a channel.
    """

    def __init__(
        self,
        config: Config,
        layout: Layout,
        rate: float,
        opening: Array | None = None,
        live: bool = False,
        lines: TriggerLines | None = None,
    ) -> None:
        """`opening` is a file's first samples, which show the rails that it does not state.

        `lines` is what its values show of each trigger line.
        """
        if live and config.layout:
            layout = apply_layout(layout, config.layout)
        layout, factors = layout.with_gains_applied()
        self._gain_factors = factors if (factors != 1).any() else None
        self.pose = pose_for(config.pose, config.triggers, layout, rate, live, lines)
        layout = self.pose.layout if self.pose else layout
        self._track = None
        if Sss.name in config.chain and (sss := getattr(config, Sss.name)).movement:
            layout = with_configured_head(layout, config.head)
            self._track = head_track_for(config.pose, sss.destination, layout, rate)
        self.layout = layout = self._track.layout if self._track else layout
        """Of the raw stream."""
        self.triggers = TriggerDetector(config.triggers, layout, rate, lines)
        self.bad: tuple[int, ...] = ()
        """The rows that are masked at the newest sample."""
        self._inspector = Inspector(config.health, layout, rate)
        self._marks = Marks(layout, rate)
        self._lock = threading.Lock()
        self._position = 0
        if opening is not None:
            self._inspector.preview(opening * factors[:, None])

    def inspect(self, block: Block) -> tuple[list[Mask], list[Event]]:
        """Make a source's block into raw, and return the masks and events up to its end.

        The block's own `channel` events mask or release a channel. Its other events pass through,
        and the joins and bad stretches among them also enter the masks.
        """
        if self._gain_factors is not None:
            block.data = block.data * self._gain_factors[:, None]
        if self.pose:
            block.data = self.pose.add(block).data
        if self._track:
            block.data = self._track.add(block)
        # What is on the wire is exactly what gets cleaned, so a recording of it repeats the run.
        block.data = block.data.astype(np.float32, copy=False)
        passed = [e for e in block.events if not self._apply_mark(e)] if block.events else []
        self._marks.add(passed)
        if not block.samples:
            return [], passed
        with self._lock:
            if self._marks.is_join(block.first):
                self._inspector.restart()
            masks, events = self._inspector.process(block)
            self._position = block.stop
        block.bad = self.bad
        if masks:
            before = self.bad if masks[0].sample > block.first else ()
            block.bad = tuple(sorted({*before, *(row for mask in masks for row in mask.bad)}))
            self.bad = masks[-1].bad
        return self._marks.merge(masks, block.stop), passed + events

    def force_bad(self, row: int, bad: bool) -> int:
        """Mask or release a channel for the operator, from the sample that is returned."""
        with self._lock:
            self._inspector.force_bad(row, "operator", bad, self._position)
            return self._position

    def health(self) -> list[dict[str, Any]]:
        with self._lock:
            return self._inspector.state()

    def _apply_mark(self, event: Event) -> bool:
        if event.kind != "channel":
            return False
        fields = event.fields
        if fields.get("reason") in FORCED_REASONS and fields.get("channel") in self.layout.names:
            row = self.layout.index(fields["channel"])
            bad, limit = bool(fields.get("bad")), fields.get("limit")
            if limit and self._gain_factors is not None:
                limit *= float(self._gain_factors[row])
            with self._lock:
                self._inspector.force_bad(row, fields["reason"], bad, event.sample, limit)
        return True
