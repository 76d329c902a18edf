"""LabVIEW text files, as QuSpin's Neuro-1 writes them."""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ...core.errors import ConfigError, OpmdError
from ...core.layout import ChannelKind
from ..recording import ReadOptions, Recording
from ..tables.delimited import Row, Table, fold
from ..tables.units import TESLA, layout_in_si, unit_symbol
from .text_samples import TextSamples

# `Delta_X` has six decimals, which is too few to give these exactly.
_NEURO_1_RATES = (375.0, 750.0, 1500.0)


def read_lvm(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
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
    layout, scale = layout_in_si(
        (labels[at], _kind(labels[at], units.cell(at)), units.cell(at)) for at in columns
    )
    samples = TextSamples(table, [*columns, 0], resources, note=True)
    timing = samples.timing()
    rate = options.rate or _stated_rate(table, above.get("deltax"), columns[0]) or timing.rate
    if not rate:
        raise ConfigError(f"{path} has no Delta_X and no rising X_Value. Pass --rate.")
    recording = samples.recording("LVM", layout, rate, scale)
    return replace(recording, events=timing.markers(), warnings=timing.warnings(rate))


def _kind(label: str, unit: str) -> ChannelKind:
    if unit_symbol(unit) in TESLA:
        return "primary"
    if unit == "1|0" or re.fullmatch(r"(T|DI) ?\d+", label, re.I):
        return "trigger"
    return "primary" if re.fullmatch(r"[XYZ]\d+", label, re.I) else "aux"


def _stated_rate(table: Table, row: Row | None, column: int) -> float | None:
    if row is None or not 1e-7 < (step := table.number(row, column)) < math.inf:
        return None
    return next((rate for rate in _NEURO_1_RATES if abs(1 / rate - step) <= 5.1e-7), 1 / step)
