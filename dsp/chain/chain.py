"""The chain of stages. The same object cleans a live stream and a file."""

from collections.abc import Callable
from itertools import takewhile
from typing import Any

import numpy as np

from ...core.block import Array, Bad, Block
from ...core.changes import Calibration, Change, Model, Recalibration
from ...core.errors import ConfigError
from ..framework.cascade import Cascade
from ..framework.protocols import Adaptive, Calibrated, RawObserver, SelfFitting, SpatialOperator
from ..framework.stage import Stream
from .calibration import match_calibration
from .spec import ChainSpec
from .timeline import Timeline
from .uncalibrated import UncalibratedMask


class Chain:
    """Stages in series, whose output is a function of the raw samples and the scheduled changes.

    With a `timer`, such as `time.perf_counter`, it adds up the time that each stage takes.
    """

    def __init__(
        self,
        spec: ChainSpec,
        stream: Stream,
        calibration: Calibration | None = None,
        timer: Callable[[], float] | None = None,
    ) -> None:
        self.spec = spec
        self.stages = stages = spec.build(stream)
        self.adaptive: dict[str, Adaptive] = {s.name: s for s in stages if isinstance(s, Adaptive)}
        """The stages that take models, by name."""
        self.layout = stages[-1].layout if stages else spec.layout
        self.delay = sum(stage.delay for stage in stages)
        """The most samples by which the output lags the input."""
        self.hop = min((stage.hop for stage in stages if stage.hop > 1), default=1)
        self.hop_offset = sum(s.delay for s in takewhile(lambda s: s.hop == 1, stages)) % self.hop
        """Output is due each time that the input reaches this much past a multiple of `hop`."""
        self._stage_seconds: dict[str, float] = {}
        self._timer = timer
        self._cascade = Cascade(stages)
        self._observers = [stage for stage in stages if isinstance(stage, RawObserver)]
        self._timeline = Timeline()
        self._uncalibrated = UncalibratedMask(spec.layout)
        self._next: int | None = None
        self._set_calibration(calibration)
        if spec.stages is not None:
            for name, reason in self.skipped().items():
                raise ConfigError(f"The stage {name} cannot run. {reason}")

    def schedule(self, change: Change) -> None:
        """Have a mask, model or calibration take effect at its sample."""
        self._timeline.schedule(change)

    def changes_within(self, raw: Block) -> list[Change]:
        """The scheduled changes that will take effect when this block is processed."""
        return self._timeline.within(raw) if raw.samples else []

    def apply(self, change: Model | Recalibration) -> None:
        """Make a change now, whatever its sample."""
        if isinstance(change, Recalibration):
            self._set_calibration(change.calibration)
        elif stage := self.adaptive.get(change.stage):
            stage.set_model(change)
            self._uncalibrated.update(self._applied, self.calibration)

    def process(self, raw: Block) -> list[Block]:
        """Return the output that this block completes. A gap or a join restarts the stages."""
        if not raw.samples:
            return []
        output = self.flush() if self._next not in (None, raw.first) else []
        self._next = raw.stop
        for part in self._timeline.cut(raw):
            if isinstance(part, Block):
                output += self._process_part(part)
            else:
                self.apply(part)
        return output

    def _process_part(self, part: Block) -> list[Block]:
        mask = self._timeline.mask
        self._uncalibrated.apply(part)
        before = self._run_stages([], ending=True) if self._timeline.starts_anew(part) else []
        for stage in self._applied if mask.marked else ():
            if isinstance(stage, SelfFitting):
                stage.exclude(part.first, part.stop, mask.marked)
        for observer in self._observers:
            observer.observe(part)
        return before + self._run_stages([part])

    def flush(self) -> list[Block]:
        """Return the output that the stages still buffer, and let them start afresh."""
        self._next = None
        return self._run_stages([], ending=True)

    def _run_stages(self, blocks: list[Block], ending: bool = False) -> list[Block]:
        timer = self._timer
        for stage in self._applied:
            began = timer() if timer else 0.0
            blocks = [done for block in blocks for done in stage.process(block)]
            if ending:
                blocks += stage.flush()
                stage.reset()
            if timer:
                spent = self._stage_seconds.get(stage.name, 0.0)
                self._stage_seconds[stage.name] = spent + timer() - began
        for block in blocks:
            if block.bad:
                block.data[list(block.bad)] = 0
        return blocks

    def take_stage_seconds(self) -> dict[str, float]:
        """By name, the time that each stage has taken since the last call. Empty with no timer."""
        seconds, self._stage_seconds = self._stage_seconds, {}
        return seconds

    def response(
        self, frequency_hz: float, patterns: Array, bad: Bad = (), temporal: bool = True
    ) -> Array:
        """Put (channels, k) patterns, such as a lead field, through the chain as it stands.

        Temporal filters are left out unless `temporal`.
        """
        masked = np.isin(np.arange(len(self.layout)), bad)[:, None]
        patterns = np.where(masked[: len(patterns)], 0, patterns)
        for stage in self._applied:
            if temporal or not stage.is_temporal:
                patterns = stage.response(frequency_hz, patterns, bad)
        return np.where(masked, 0, patterns)

    def rank(self, bad: Bad = ()) -> int:
        """The rank that the chain leaves among the primaries."""
        lost = sum(s.rank_lost(bad) for s in self._applied if isinstance(s, SpatialOperator))
        return max(0, len(np.setdiff1d(self.layout.rows("primary"), bad)) - lost)

    def skipped(self) -> dict[str, str]:
        """By name, each stage that passes blocks on unchanged, and its unmet requirement."""
        when_fitted = self.calibration.skipped if self.calibration else {}
        return {
            stage.name: when_fitted.get(stage.name, reason)
            for stage in self.stages
            if (reason := stage.status().unmet_requirement)
        }

    def describe(self) -> list[dict[str, Any]]:
        """Each stage as plain values, for the wire and for sidecars. `delay` is in seconds."""
        skipped, bypassed = self.skipped(), self._cascade.bypassed()
        return [
            {
                "name": stage.name,
                "version": stage.version,
                "settings": stage.settings.model_dump(mode="json"),
                "delay": stage.delay / self.spec.rate,
                "aside": skipped.get(stage.name),
                "absorbed_by": bypassed.get(stage.name),
                "notes": list(stage.status().notes),
            }
            for stage in self.stages
        ]

    def components(self) -> list[dict[str, Any]]:
        """What the adaptive stages are removing now."""
        return [component for stage in self.adaptive.values() for component in stage.components()]

    def _set_calibration(self, calibration: Calibration | None) -> None:
        spec = self.spec
        parts = match_calibration(calibration, spec.layout, spec.rate) if calibration else {}
        self.calibration = calibration
        for stage in self.stages:
            if isinstance(stage, Calibrated):
                stage.set_calibration(parts.get(stage.name))
        self._applied = self._cascade.applied()
        self._uncalibrated.update(self._applied, calibration)
