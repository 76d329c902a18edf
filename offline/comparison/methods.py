"""The methods that are compared, and the settings among which each one's is chosen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...core.changes import Calibration
from ...dsp.geometry.harmonics import moments
from ...pipeline.config.parsing import validate
from ...pipeline.config.schema import Config
from .excerpt import Excerpt

UNTREATED, OPMD = "untreated", "opmd"
_HFC_ORDERS, _SSP_RANKS, _S3P_RANKS = (1, 2, 3), (1, 2, 3, 5, 8, 12, 16), (1, 2, 3, 6, 10)
# SPM's order is 9. A smaller array gets the highest that it can hold, down to this.
_AMM_ORDERS, _AMM_EXTERNAL_ORDER, _AMM_CORRELATION = (9, 8, 7, 6), 2, 0.98
_REGRESSION_WINDOW_S = 10.0
_SHARED_SECTIONS = ("head", "health", "pose", "triggers")
_NEEDS_ROOM = "It needs an empty room: pass --empty-room."


@dataclass(frozen=True)
class Candidate:
    """A method at one setting."""

    setting: str
    """In words, for a table."""
    stages: tuple[str, ...] | None
    sections: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def table(self, base: Config) -> dict[str, Any]:
        """The configuration that cleans in this way: these settings, and the user's that apply."""
        given = base.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        own = ("stages", *base.chain) if self.stages is None else ("filter",)
        table = {key: given[key] for key in (*own, *_SHARED_SECTIONS) if given.get(key)}
        return table | ({"stages": list(self.stages), **self.sections} if self.stages else {})

    def config(self, base: Config) -> Config:
        return base if self.stages is None else validate(self.table(base), Config)


def candidates(
    excerpt: Excerpt, config: Config, calibration: Calibration | None
) -> Iterator[tuple[str, list[Candidate] | str]]:
    """Each method's name, with its settings from the mildest on, or else why it cannot run."""
    layout, count = excerpt.layout, len(excerpt.rows)
    placed = int(layout.placed[excerpt.rows].sum())
    fitted = calibration.stages if calibration else {}
    is_default = config.stages is None and not config.model_fields_set & {*config.chain}

    def one(stage: str, setting: str, **values: Any) -> Candidate:
        return Candidate(setting, ("filter", stage), {stage: values} if values else {})

    def from_room(stage: str, ranks: tuple[int, ...]) -> list[Candidate] | str:
        if stage not in fitted:
            return calibration.skipped.get(stage, _NEEDS_ROOM) if calibration else _NEEDS_ROOM
        found = [one(stage, f"rank {rank}", rank=rank) for rank in ranks if 2 * rank <= count]
        return found or "It needs 2 or more primaries."

    yield UNTREATED, [Candidate("filter alone", ("filter",))]
    yield OPMD, [Candidate("default chain" if is_default else "as configured", None)]

    regressions = [one("gradiometer", "from the empty room")] * ("gradiometer" in fitted)
    window_s = _REGRESSION_WINDOW_S
    regressions.append(one("gradiometer", f"{window_s:g} s windows", window_s=window_s))
    has_references = len(layout.rows("reference")) > 0
    yield "regression", regressions if has_references else "It needs reference channels."

    orders = [order for order in _HFC_ORDERS if 1.5 * moments(order) <= placed]
    found = [one("hfc", f"order {order}", order=order) for order in orders]
    yield "HFC", found or f"It needs 5 primaries with a position, and there are {placed}."

    needed = {order: moments(order) + moments(_AMM_EXTERNAL_ORDER) + 1 for order in _AMM_ORDERS}
    if order := next((order for order in _AMM_ORDERS if needed[order] <= placed), None):
        spatial, limit = f"orders {order} and {_AMM_EXTERNAL_ORDER}", _AMM_CORRELATION
        temporal = one("amm", f"{spatial}, temporal", internal_order=order, correlation=limit)
        yield "AMM", [one("amm", spatial, internal_order=order), temporal]
    else:
        least = min(needed.values())
        yield "AMM", f"It needs {least} primaries with a position, and there are {placed}."

    yield "SSP", from_room("ssp", _SSP_RANKS)
    yield "S3P", from_room("s3p", _S3P_RANKS)
