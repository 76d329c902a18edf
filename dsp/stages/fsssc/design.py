"""From what is known of the room to the weights of the filter and its guards."""

from dataclasses import dataclass
from functools import reduce
from typing import Any
from zlib import crc32

import numpy as np

from ....core.block import Array, Bad
from ....core.changes import Arrays
from ...framework.cascade import Cascade
from ...framework.protocols import StageCalibration, good_fields
from ...framework.stage import StageContext
from ...geometry.covariances import find_geometry
from ...numerics.stft import window_size
from ..gradiometer.fixed import FixedGradiometer
from .causal import CausalWeights, design_causal, tap_count
from .components import Components
from .prior import Space, Subspace
from .room import Room
from .settings import FssscSettings, in_bands
from .windowed import BinWeights

_GUARDED = 15
# The power over the sensors' noise, on a typical channel, from which a pattern shows their errors.
_WELL_MEASURED = 3e3


@dataclass(frozen=True, eq=False)
class Design:
    """The weights of the filter, and the subspaces of its guards.

    For one model and one set of good channels.
    """

    key: int
    """Stands for all that went into it but the live components."""
    weights: BinWeights | CausalWeights | None
    outside: Subspace | None
    """What the guard against bursts watches."""
    references: Subspace | None
    """The gradiometer that was folded away. It steps in while the references are not quiet."""


class Designer:
    """The maker of a `Design`, from the calibration, the live model and the mask.

    A live model is `Arrays` with `levels`, `known` (by channel), `boost` (by bin), and the
    `bins` and `patterns` of its components. They add to those of the calibration.
    """

    def __init__(self, settings: FssscSettings, context: StageContext) -> None:
        self.settings, self.context = settings, context
        self.size = window_size(settings.window_s, context.rate)
        self.lookahead = round(settings.lookahead_ms * context.rate / 1000)
        self.geometry = find_geometry(context.layout, context.head)
        self._space: tuple[int, Space] | None = None
        self.set_calibration(None)

    @property
    def classifies(self) -> bool:
        return self.settings.live and bool(self.geometry and self.geometry.outside is not None)

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        self._calibration = calibration
        self.room = Room.from_calibration(calibration, self.size) if calibration else None
        self.upstream = self.context.upstream
        """The stages whose matrices shape the input."""
        self.gradiometer: FixedGradiometer | None = None
        """The stage just before, if this one does its work."""
        # Doing the gradiometer and undoing it is doing nothing, and W(f) then chooses the weights
        # of the references at each frequency.
        stages = self.upstream.stages
        last = stages[-1] if stages else None
        if self.room and isinstance(last, FixedGradiometer) and last.projection() is not None:
            self.upstream, self.gradiometer = Cascade(stages[:-1]), last

    def good(self, bad: Bad) -> Array:
        return good_fields(self.context.layout, bad, self._calibration)

    def levels(self, live: Arrays | None) -> Array | None:
        return live["levels"] if live else self.room.levels if self.room else None

    def components(self, live: Arrays | None) -> dict[str, Components]:
        """By origin, less the bands that the user keeps."""
        found = {"calibration": self.room.components} if self.room else {}
        if live:
            found["live"] = Components(live["bins"], live["patterns"].astype(complex))
        kept, step_hz = self.settings.keep_hz, self.context.rate / self.size
        return {key: c.where(~in_bands(kept, c.bins, step_hz)) for key, c in found.items()}

    def design(self, live: Arrays | None, bad: Bad, ready: Any = None) -> Design | None:
        """`ready`, made elsewhere from the same `live`, is returned if all else was the same."""
        good = self.good(bad) & (live["known"] if live else True)
        stages = self.upstream.stages
        if any(s.invalidates_references and not s.status().unmet_requirement for s in stages):
            good &= self.context.layout.primary_fields()
        if (levels := self.levels(live)) is None or not good.any():
            return None
        matrices = self.upstream.projections(bad)
        stamp = np.array(self._calibration.stamp if self._calibration else -1)
        key = reduce(lambda crc, a: crc32(a.tobytes(), crc), (stamp, levels, good, *matrices), 0)
        if isinstance(ready, Design) and ready.key == key:
            return ready
        if self._space is None or self._space[0] != key:
            mixing = reduce(lambda first, then: then @ first, matrices) if matrices else None
            self._space = (key, Space(levels, good, self.geometry, mixing))
        space = self._space[1]
        return Design(
            key, self._weights(live, space), self._outside(space), self._references(space, bad)
        )

    def _weights(self, live: Arrays | None, space: Space) -> BinWeights | CausalWeights | None:
        components = reduce(Components.__add__, self.components(live).values())
        gamma = self.settings.protection
        by_bin = gamma * 2.0 ** (live["boost"] if live else np.zeros(self.size // 2 + 1))
        if self.context.stream == "fast":
            taps = tap_count(self.context.rate, self.lookahead)
            return design_causal(components, space, gamma, by_bin, taps, self.lookahead)
        return BinWeights(components, space, by_bin, self.settings.equation_5)

    def _outside(self, space: Space) -> Subspace | None:
        """The strongest generalised eigenvectors of (E, R)."""
        if not self.settings.guard or self.geometry is None or self.geometry.outside is None:
            return None
        most = min(_GUARDED, max(3, len(space.brain) // 2))
        outside = self.geometry.outside
        if self.room:
            # The room's strongest patterns are outside fields too, with the sensors' true errors.
            patterns = self.room.components.patterns
            shares = np.abs(patterns / self.room.levels) ** 2
            spread = shares.max(axis=1) < 0.8 * shares.sum(axis=1)
            patterns = patterns[spread & (shares.mean(axis=1) > _WELL_MEASURED)]
            patterns = patterns.T / np.linalg.norm(patterns, axis=1)
            patterns *= np.sqrt(len(outside) / max(1, patterns.shape[1]))
            outside = np.hstack((outside, patterns.real, patterns.imag))
        return space.leading(outside, self.settings.protection, np.zeros(most))

    def _references(self, space: Space, bad: Bad) -> Subspace | None:
        matrix = self.gradiometer.projection(bad) if self.gradiometer else None
        if matrix is None or self.room is None:
            return None
        layout = self.context.layout
        watched = np.isin(layout.field_rows, layout.rows("reference")) & space.good
        return Subspace(
            analysis=np.diag(1 / space.levels)[watched],
            synthesis=(np.eye(len(matrix)) - matrix)[:, watched] * space.levels[watched],
            noise=np.full(watched.sum(), self.room.shape.mean()),
        )
