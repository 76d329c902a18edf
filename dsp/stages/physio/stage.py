"""The `physio` stage, which projects out the patterns that its learner found."""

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

# Where each artifact has most of its power. The response upstream is averaged over these bands.
_BANDS_HZ = {"heart": (13.0, 37.0), "blink": (1.0, 7.0)}


class Physio(Projector[PhysioSettings]):
    """Projection away from the field patterns of heartbeats and blinks, which spares the brain.

    y = x - A(AᵀR⁻¹A)⁺AᵀR⁻¹x, with R = I + γG. A holds the learnt patterns, as the stages upstream
    leave them, G is the brain's covariance from the lead field, and γ is `gamma`. At γ = 0 it is
    SSP. The patterns come from the average around the events, or from FastICA.

    References
    ----------
    Uusitalo and Ilmoniemi (1997). Signal-space projection method for separating MEG or EEG into
    components. Med. Biol. Eng. Comput. 35, 135-140. doi:10.1007/BF02534144

    Hyvärinen (1999). Fast and robust fixed-point algorithms for independent component analysis.
    IEEE Trans. Neural Netw. 10, 626-634. doi:10.1109/72.761722

    Clarke et al. (2022). Improving localization accuracy of neural sources by pre-processing:
    demonstration with infant MEG data. Front. Neurol. 13, 827529. doi:10.3389/fneur.2022.827529
    """

    name = "physio"
    settings_type = PhysioSettings

    def __init__(self, settings: PhysioSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self._raw_context = (*context.upstream.stages, self)[0].context
        self._ecg_eog_rows = {"heart": self._find_row("ecg"), "blink": self._find_row("eog")}
        self._geometry = find_geometry(self.layout, context.head) if settings.gamma else None
        self._model: Arrays = {}
        self._kinds: list[str] = []

    def _find_row(self, setting: str) -> int | None:
        """The raw channel that `ecg` or `eog` names, or an auxiliary one whose name starts so."""
        name, names = getattr(self.settings, setting), self._raw_context.layout.names
        if name is None:
            rows = self._raw_context.layout.rows("aux")
            return next((int(row) for row in rows if names[row].lower().startswith(setting)), None)
        if name not in names:
            raise ConfigError(
                f"physio.{setting} names no channel: {name!r}. {suggest(name, names)}"
            )
        return names.index(name)

    def status(self) -> StageStatus:
        settings, model = self.settings, self._model
        found = [f"{kind} ({60 * model[f'{kind}_hz']:.0f} a minute)" for kind in self._kinds]
        waiting = f"It looks for a heart and blinks after every {settings.learn_s:g} s of data."
        notes = [f"Removing: {', '.join(found)}." if found else waiting]
        if settings.gamma and not self._geometry:
            notes.append(
                "With no positions the projection is orthogonal, and spares the brain less."
            )
        removed = settings.heart_rank + settings.blink_rank
        if removed < (count := len(self.layout.rows("primary"))):
            return StageStatus(notes=notes)
        too_many = f"{removed} patterns would leave nothing of {count} primaries."
        return StageStatus(f"{too_many} Lower physio.heart_rank or physio.blink_rank.", notes)

    def learner(self) -> PhysioLearner:
        return PhysioLearner(self.settings, self._raw_context, self._ecg_eog_rows)

    def set_model(self, model: Model) -> None:
        self._model = model.arrays
        self._kinds = [kind for kind in _BANDS_HZ if kind in model.arrays]
        self.revision += 1
        # Solved now, since a model upstream may change before anything asks.
        self.factors(())

    def _at_input(self, kind: str, bad: Bad) -> Array:
        patterns, rate = np.nan_to_num(self._model[kind]), self.context.rate
        return self.context.upstream.band_response(_BANDS_HZ[kind], rate, patterns, bad)

    def solve(self, bad: Bad) -> Factors | None:
        if not (kinds := self._kinds):
            return None
        known = np.isfinite([self._model[kind][:, 0] for kind in kinds]).all(axis=0)
        good = good_fields(self.layout, bad) & known
        # The references lose the artifact too, or a later stage would copy it back from them.
        left = np.hstack([self._at_input(kind, bad) for kind in kinds]) * good[:, None]
        left /= np.linalg.norm(left, axis=0).clip(1e-300)
        inputs = good & self.layout.primary_fields()
        if inputs.sum() <= left.shape[1]:
            return None
        weighted = left * inputs[:, None]
        if self._geometry:
            # In the metric R = I + γG, what the brain could have made counts for little.
            brain = self._geometry.brain / self._geometry.brain.diagonal()[inputs].mean()
            brain = self.context.upstream.project_covariance(brain, bad)
            metric = np.eye(inputs.sum()) + self.settings.gamma * brain[np.ix_(inputs, inputs)]
            weighted[inputs] = np.linalg.solve(metric, left[inputs])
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
            for kind in self._kinds
            for pattern in np.nan_to_num(self._model[kind]).T
        ]
