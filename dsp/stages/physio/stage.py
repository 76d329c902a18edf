"""Removes the patterns that the learner found."""

from typing import Any

import numpy as np

from ....core.block import Array, Bad
from ....core.changes import Arrays, Model
from ....core.errors import ConfigError, suggest
from ...framework.projector import Factors, Projector
from ...framework.protocols import good_fields
from ...framework.stage import StageContext, StageStatus
from ...geometry.covariances import find_geometry
from .learner import PhysioLearner
from .settings import PhysioSettings

_BANDS_HZ = {"heart": (13.0, 37.0), "blink": (1.0, 7.0)}


class Physio(Projector[PhysioSettings]):
    name = "physio"
    settings_type = PhysioSettings

    def __init__(self, settings: PhysioSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        timers = {
            "heart": self._timer("ecg", settings.ecg),
            "blink": self._timer("eog", settings.eog),
        }
        self._timers = {kind: row for kind, row in timers.items() if row is not None}
        self._geometry = find_geometry(self.layout, context.head) if settings.gamma else None
        self._model: Arrays = {}

    def _timer(self, setting: str, name: str | None) -> int | None:
        names = self._source.layout.names
        if name is None:
            rows = self._source.layout.rows("aux")
            return next((int(row) for row in rows if names[row].lower().startswith(setting)), None)
        if name not in names:
            raise ConfigError(
                f"physio.{setting} names no channel: {name!r}. {suggest(name, names)}"
            )
        return names.index(name)

    @property
    def _source(self) -> StageContext:
        """The learner reads the raw stream."""
        return (*self.context.upstream.stages, self)[0].context

    def _unmet_requirement(self) -> str | None:
        removed = self.settings.heart_rank + self.settings.blink_rank
        if removed < (count := len(self.layout.rows("primary"))):
            return None
        return (
            f"{removed} patterns would leave nothing of {count} primaries. "
            "Lower physio.heart_rank or physio.blink_rank."
        )

    def status(self) -> StageStatus:
        found = [
            f"{kind} ({60 * self._model[f'{kind}_hz']:.0f} a minute)"
            for kind in _BANDS_HZ
            if kind in self._model
        ]
        waiting = (
            f"It looks for a heart and blinks after every {self.settings.learn_s:g} s of data."
        )
        notes = [f"Removing: {', '.join(found)}." if found else waiting]
        if self.settings.gamma and not self._geometry:
            notes.append(
                "With no positions the projection is orthogonal, and spares the brain less."
            )
        return StageStatus(self._unmet_requirement(), notes)

    def learner(self) -> PhysioLearner:
        return PhysioLearner(self.settings, self._source, self._timers)

    def set_model(self, model: Model) -> None:
        self._model = model.arrays
        self.revision += 1
        # Solved now, since a model upstream may change before anything asks.
        self.factors(())

    def _arrived(self, kind: str, bad: Bad) -> Array:
        patterns = np.nan_to_num(self._model[kind])
        return self.context.upstream.band_response(
            _BANDS_HZ[kind], self.context.rate, patterns, bad
        )

    def solve(self, bad: Bad) -> Factors | None:
        if not (kinds := [kind for kind in _BANDS_HZ if kind in self._model]):
            return None
        known = np.isfinite([self._model[kind][:, 0] for kind in kinds]).all(axis=0)
        good = good_fields(self.layout, bad) & known
        # The references lose the artifact too, or a later stage would copy it back from them.
        left = np.hstack([self._arrived(kind, bad) for kind in kinds]) * good[:, None]
        left /= np.linalg.norm(left, axis=0).clip(1e-300)
        read = good & self.layout.primary_fields()
        if read.sum() <= left.shape[1]:
            return None
        weighted = left * read[:, None]
        if self._geometry:
            # In the metric R = I + γG, what the brain could have made counts for little.
            brain = self._geometry.brain / self._geometry.brain.diagonal()[read].mean()
            brain = self.context.upstream.project(self.context.upstream.project(brain, bad).T, bad)
            metric = np.eye(read.sum()) + self.settings.gamma * brain[np.ix_(read, read)]
            weighted[read] = np.linalg.solve(metric, left[read])
        gram = weighted.T @ left
        right = np.linalg.pinv(gram, 1e-10) @ weighted.T
        return Factors(left, right, int(np.linalg.matrix_rank(gram, rtol=1e-10)))

    def components(self) -> list[dict[str, Any]]:
        return [
            {
                "stage": self.name,
                "low_hz": 0.0,
                "high_hz": self.context.rate / 2,
                "peak_hz": float(self._model[f"{kind}_hz"]),
                "strength_db": float(20 * np.log10(np.linalg.norm(pattern))),
                "source": "outside",
                "sensor": None,
                "origin": "live",
                "artifact": kind,
                "pattern": (pattern / pattern[np.abs(pattern).argmax()]).tolist(),
            }
            for kind in _BANDS_HZ
            if kind in self._model
            for pattern in np.nan_to_num(self._model[kind]).T
        ]
