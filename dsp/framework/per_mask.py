"""A cache of a stage's weights, for each set of bad channels."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ...core.block import Bad
from .stage import Stage

T = TypeVar("T")

_MAX_MASKS = 4


class PerMask(Generic[T]):
    """The results of `solve` for the latest masks, until the stage or one upstream is revised."""

    def __init__(self, stage: Stage[Any], solve: Callable[[Bad], T]) -> None:
        self._stage, self._upstream, self._solve = stage, stage.context.upstream, solve
        self._revision = 0
        self._solved: dict[Bad, T] = {}

    def __call__(self, bad: Bad) -> T:
        if (revision := self._stage.revision + self._upstream.revision) != self._revision:
            self._revision, self._solved = revision, {}
        if bad not in self._solved:
            self._solved = dict([*self._solved.items(), (bad, self._solve(bad))][-_MAX_MASKS:])
        return self._solved[bad]
