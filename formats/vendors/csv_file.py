"""A CSV file with one column for each channel."""

import math
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from statistics import mode

from ...core.errors import ConfigError, OpmdError
from ...core.layout import ChannelKind
from ..limits import check_channels
from ..recording import ReadOptions, Recording
from ..tables.delimited import Row, Table, fold, is_missing
from ..tables.numerals import is_number
from ..tables.text import from_inert, normalize_name
from ..tables.units import (
    SECOND,
    TESLA,
    is_trigger,
    is_units_row,
    layout_in_si,
    split_unit,
    unit_symbol,
)
from .text_samples import TextSamples

_TIME_LABELS = {"time": "s", "epochtime": "s", "times": "s", "timestamp": "s", "timems": "ms"}
# Stamps between 2001 and 2100 are taken for Unix time.
_UNIX_S = (1e9, 4.1e9)


def read_csv(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    table = Table(path)
    units = _find_header(table)
    labels = [from_inert(normalize_name(label)) for label in table.header.cells]
    words = _columns_of_words(table)
    left_out = [
        f"Column {at + 1} has no {'numbers' if label else 'name'}, and is left out."
        for at, label in enumerate(labels)
        if at in words or not label
    ]
    labels = ["" if at in words else label for at, label in enumerate(labels)]
    times = [at for at, label in enumerate(labels) if fold(label) in _TIME_LABELS]
    fields = [at for at, label in enumerate(labels) if label and at not in times]
    if not fields:
        raise table.error(
            table.header.line, "no column but the time has a name. Name each channel."
        )
    check_channels(len(fields), path)
    has_tesla = any(unit in TESLA for unit in units) and not options.unit
    layout, scale = layout_in_si(
        (labels[at], _kind(labels[at], units[at], has_tesla), units[at]) for at in fields
    )
    if not times and not options.rate:
        raise ConfigError(
            f"{path} has no `time` column in seconds, so its rate is unknown. Pass --rate."
        )
    samples = TextSamples(table, fields + times[:1], resources)
    recording = samples.recording("CSV", layout, options.rate or math.nan, scale)
    recording.warnings += left_out
    recording.in_volts = all(units[fields[row]] == "V" for row in layout.field_rows)
    if times:
        second = SECOND.get(units[times[0]]) or SECOND[_TIME_LABELS[fold(labels[times[0]])]]
        timing = samples.timing(second)
        if not (rate := options.rate or timing.rate):
            raise ConfigError(
                f"The column {labels[times[0]]!r} of {path} does not rise steadily, so the "
                "rate is unknown. Put the rows in order, or pass --rate."
            )
        recording.rate, recording.events = rate, timing.markers()
        recording.warnings += timing.warnings(rate)
        if _UNIX_S[0] < timing.start_s < _UNIX_S[1]:
            recording.start_ns = round(timing.start_s * 1e6) * 1000
    return recording


def _kind(label: str, unit: str, has_tesla: bool) -> ChannelKind:
    """Beside columns in tesla, one in any other unit is auxiliary."""
    if is_trigger(label, unit):
        return "trigger"
    return "aux" if has_tesla and unit and unit not in TESLA else "primary"


def _find_header(table: Table) -> list[str]:
    """The header is the last row of words before the numbers. Returns each column's unit."""
    width = mode(len(row.cells) for row in reversed(table.head[-20:])) if table.head else 0
    above: list[Row] = []
    for row in table.head:
        if _holds_samples(row, width):
            break
        above.append(row)
    else:
        raise OpmdError(
            f"{table.path} has no rows of numbers. Check the path, and that it is whole."
        )
    if not above:
        raise table.error(row.line, "numbers come before any header. Add a line of channel names.")
    header, after = above[-1], above[-1].line
    stated = [unit_symbol(cell) for cell in header.cells]
    if len(above) > 1 and is_units_row(header.cells):
        header = above[-2]
    else:
        stated = []
    table.start_at(header, after)
    below = Row(after, stated)
    return [
        below.cell(at).strip("-–[]() ") or split_unit(label)[1]
        for at, label in enumerate(header.cells)
    ]


def _columns_of_words(table: Table) -> set[int]:
    """Those with words and no number in the first rows, such as remarks."""
    rows = list(islice(table.rows(), 100))
    columns = ([row.cell(at) for row in rows] for at in range(len(table.header.cells)))
    return {
        at
        for at, cells in enumerate(columns)
        if not any(map(is_number, cells)) and not all(map(is_missing, cells))
    }


def _holds_samples(row: Row, width: int) -> bool:
    """Mostly numbers, and no title. Channels may be called 1, 2, 3 beside a column of time."""
    numeric = [is_number(cell) for cell in row.cells if cell]
    if any(fold(cell) in _TIME_LABELS for cell in row.cells) or 2 * len(row.cells) <= width:
        return False
    # `Subject, 7` is a line of a title; `abc, 0.5, 0.2` is a damaged row, not a header.
    fraction = any(is_number(cell) and not cell.isdigit() for cell in row.cells)
    return 2 * sum(numeric) > len(numeric) or (fraction and len(row.cells) >= width > 2)
