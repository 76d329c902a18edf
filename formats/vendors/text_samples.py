"""Samples in a table of text. They are parsed once, into a temporary file."""

from collections.abc import Sequence
from contextlib import ExitStack
from tempfile import TemporaryFile

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.layout import Layout
from ..recording import Recording
from ..store.interleaved import Interleaved
from ..tables.delimited import Table
from ..tables.timing import TimeColumn, measure_timing


class TextSamples:
    """The numbers in some columns of a table: first the channels, then any column of time.

    The temporary file lasts as long as `resources`.
    """

    def __init__(self, table: Table, columns: Sequence[int], resources: ExitStack) -> None:
        self._path = table.path
        file = resources.enter_context(TemporaryFile())  # noqa: SIM115
        self._spool = Interleaved(file, np.float64, len(columns))
        for values in table.numbers(columns):
            self._spool.append(values.T)
        if not self._spool.appended:
            raise OpmdError(f"{table.path} has no samples. Check that it was saved whole.")

    def timing(self, unit_s: float = 1.0) -> TimeColumn:
        """What the last column shows, if it holds times in units of `unit_s` seconds."""
        spool = self._spool
        return measure_timing(lambda *span: spool.read(*span)[-1] * unit_s, spool.appended)

    def recording(self, format: str, layout: Layout, rate: float, scale: Array) -> Recording:
        def stored(offset: int, samples: int) -> Array:
            return self._spool.read(offset, samples)[: len(layout)]

        return Recording(self._path, format, layout, rate, self._spool.appended, stored, scale)
