"""A finished comparison, as `offline.compare` returns it."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from . import verdict
from .page import write_page
from .results import Figures


class MethodComparison:
    """The figures of a comparison. `print` shows the table and the recommendation.

    Attributes
    ----------
    recommended : str
        The name of the best method on this recording.
    configuration : str
        The TOML for it. It is empty for the default chain.
    ranking : list of str
        The methods that were run, from the least effective noise to the most.
    """

    def __init__(self, figures: Figures, name: str) -> None:
        self._figures, self._name = figures, name
        best = verdict.recommended(figures)
        self.recommended, self.configuration = best.name, best.configuration
        self.ranking = [score.name for score in verdict.ranking(figures)]

    def __str__(self) -> str:
        return verdict.as_text(self._figures)

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values, with no samples, names or dates: what `--json` prints."""
        summary = {"recommended": self.recommended, "ranking": list(self.ranking)}
        return summary | self._figures.to_dict()

    def to_json(self) -> str:
        """`to_dict` as text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the page with its plots, as one `.html` file."""
        write_page(self._figures, Path(path), self._name, overwrite)
