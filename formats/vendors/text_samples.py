"""Samples in a table of text. They are parsed once, into a temporary file."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from ...core.errors import OpmdError
from ..store.interleaved import Interleaved
from ..tables.delimited import Table


def spool_table(table: Table, columns: Sequence[int], note: bool = False) -> Interleaved:
    spool = Interleaved.spool(np.float64, len(columns))
    with ExitStack() as on_failure:
        on_failure.callback(spool.close)
        for values in table.numbers(columns, note):
            spool.append(values.T)
        if not spool.appended:
            raise OpmdError(f"{table.path} has no samples. Check that it was saved whole.")
        on_failure.pop_all()
    return spool
