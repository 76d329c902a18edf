"""LabVIEW text files, as QuSpin's Neuro-1 writes them."""

import math
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError
from ...core.layout import ChannelKind, Layout
from ..recording import ReadOptions, Recording
from ..tables.delimited import Row, Table, fold
from ..tables.timing import measure_timing
from ..tables.units import TESLA, in_si, spelt
from .text_samples import spool_table

# `Delta_X` has six decimals, which is too few to give these exactly.
_NEURO_1_HZ = (375.0, 750.0, 1500.0)


def read_lvm(path: Path, options: ReadOptions) -> Recording:
    table = Table(path)
    if not table.find_header("X_Value"):
        raise OpmdError(f"{path} has no line that starts with X_Value. Check that it is whole.")
    above = {fold(row.cells[0]): row for row in table.head if row.line < table.header.line}
    labels, units = table.header.cells, above.get("yunitlabel", Row(0, []))
    columns = [
        at for at, label in enumerate(labels) if fold(label) not in ("xvalue", "comment", "")
    ]
    if not columns:
        raise table.error(table.header.line, "no channel is named. Check that the file is whole.")
    described = [
        in_si(labels[at], _kind(labels[at], units.cell(at)), units.cell(at)) for at in columns
    ]
    layout = Layout(tuple(channel for channel, _ in described))
    with ExitStack() as resources:
        spool = spool_table(table, [*columns, 0], note=True)
        resources.callback(spool.close)

        def stamps(offset: int, samples: int) -> Array:
            return spool.read(offset, samples)[-1]

        timing = measure_timing(stamps, spool.appended)
        rate = options.rate or _stated_rate(table, above.get("deltax"), columns[0]) or timing.rate
        if not rate:
            raise ConfigError(f"{path} has no Delta_X and no rising X_Value. Pass --rate.")
        return Recording(
            path,
            "LVM",
            layout,
            rate,
            spool.appended,
            lambda offset, samples: spool.read(offset, samples)[:-1],
            np.array([scale for _, scale in described]),
            events=timing.markers(),
            warnings=timing.warnings(rate),
            resources=resources.pop_all(),
        )


def _kind(label: str, unit: str) -> ChannelKind:
    if spelt(unit) in TESLA:
        return "primary"
    if unit == "1|0" or re.fullmatch(r"(T|DI) ?\d+", label, re.I):
        return "trigger"
    return "primary" if re.fullmatch(r"[XYZ]\d+", label, re.I) else "aux"


def _stated_rate(table: Table, row: Row | None, column: int) -> float | None:
    if row is None or not 1e-7 < (step := table.number(row, column)) < math.inf:
        return None
    return next((hz for hz in _NEURO_1_HZ if abs(1 / hz - step) <= 5.1e-7), 1 / step)
