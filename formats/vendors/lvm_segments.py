"""The segments of a LabVIEW measurement file: each one's header, and its rows of numbers.

References
----------
National Instruments, Specification for the LabVIEW Measurement File (.lvm).
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import groupby
from tempfile import TemporaryFile

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ..limits import check_channels
from ..store.interleaved import Interleaved
from ..tables.delimited import Row, Table, fold
from ..tables.numerals import normalize_number
from ..tables.text import normalize_name

# A tag opens the line. A row of data opens with a number, or with a separator.
_TAGGED = re.compile(r'[ "\ufeff]*(?!(?:nan|inf|n/?a)\b)(?:[^\W\d]|\*)', re.I)
_ESCAPE = re.compile(r"\\(09|0A|0D|2C|5C)", re.I)


class Columns:
    """The channels that one line of labels names, and the values of all segments that have it."""

    def __init__(self, labels: Row, has_times: bool, resources: ExitStack) -> None:
        self.column: dict[str, int] = {}
        """By channel."""
        self.time_column: dict[str, int] = {}
        self.comment = len(labels.cells)
        time = 0
        for at, label in enumerate(labels.cells):
            if fold(label) == "xvalue":
                time = at
            elif fold(label) == "comment" and at == len(labels.cells) - 1:
                self.comment = at
            elif name := normalize_name(unescaped(label)):
                if name in self.column:
                    raise OpmdError(f"More than one channel is called {name}. Rename one of them.")
                self.column[name] = at
                self.time_column |= {name: time} if has_times else {}
        self.stored = sorted({*self.column.values(), *self.time_column.values()})
        file = resources.enter_context(TemporaryFile())  # noqa: SIM115
        self.spool = Interleaved(file, np.float64, len(self.stored))
        self._row = {column: row for row, column in enumerate(self.stored)}

    def values(self, names: Sequence[str], offset: int, count: int) -> Array:
        return self.spool.read(offset, count)[[self._row[self.column[name]] for name in names]]

    def times(self, name: str, offset: int, count: int) -> Array:
        return self.spool.read(offset, count)[self._row[self.time_column[name]]]

    def first_times(self, offset: int) -> dict[str, float]:
        values = self.spool.read(offset, 1)[:, 0].tolist()
        return {name: values[self._row[column]] for name, column in self.time_column.items()}


@dataclass
class Segment:
    """One header, and the rows that follow it."""

    tags: dict[str, Row]
    """By folded name. A tag holds until a later header changes it."""
    columns: Columns
    offset: int
    """Of its first row, among those of `columns`."""
    rows: int = 0
    comments: dict[int, str] = field(default_factory=dict)
    """By row, wherever the comment changes."""

    def text(self, tag: str, name: str) -> str:
        return unescaped(row.cell(self.columns.column[name])) if (row := self.tags.get(tag)) else ""

    def number(self, tag: str, name: str) -> float | None:
        return _number(self.text(tag, name))

    def x0_rounding_s(self, name: str) -> float:
        """LabVIEW writes 17 digits, but a spreadsheet saves only those that it shows: 1.23E+00."""
        shown = re.fullmatch(r"-?[1-9][.,](\d*)E([+-]?\d{1,2})", self.text("x0", name), re.I)
        return max(1e-6, 10.0 ** (int(shown[2]) - len(shown[1])) if shown else 0)

    @cached_property
    def first_times(self) -> dict[str, float]:
        """By channel, the first value of its column of times."""
        return self.columns.first_times(self.offset)

    @cached_property
    def counts(self) -> dict[str, int]:
        """By channel, the samples of one write, where that is stated."""
        stated = {name: self.number("samples", name) for name in self.columns.column}
        return {name: int(n) for name, n in stated.items() if n is not None and 0 <= n < 1e12}


@lru_cache(64)
def _number(cell: str) -> float | None:
    text = normalize_number(cell, ".") or normalize_number(cell, ",")
    return float(text) if text and np.isfinite(float(text)) else None


def unescaped(text: str) -> str:
    """LabVIEW writes a separator or a line end within text as a backslash and its code."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "\\" in text else text


def read_lvm_segments(table: Table, resources: ExitStack) -> tuple[dict[str, Row], list[Segment]]:
    """The tags of the file's own header, and the segments that have rows."""
    header: dict[str, Row] = {}
    tags: dict[str, Row] = {}
    known: dict[tuple[str, ...], Columns] = {}
    segments: list[Segment] = []
    columns, comment = None, ""
    for is_tagged, lines in groupby(_lines(table), lambda line: bool(_TAGGED.match(line[1]))):
        if not is_tagged:
            if columns:
                segments.append(Segment(dict(tags), columns, columns.spool.appended))
                comment = _read_rows(table, lines, segments[-1], comment)
            continue
        for row in (table.row(*line) for line in lines):
            tags[tag := fold(row.cell(0))] = row
            if tag == "endofheader" and not header:
                header = dict(tags)
            elif tag == "xvalue":
                check_channels(len(row.cells) // 2, table.path)
                if (labels := tuple(row.cells)) not in known:
                    has_times = fold(tags.get("xcolumns", row).cell(1)) != "no"
                    known[labels] = Columns(row, has_times, resources)
                if not (columns := known[labels]).column:
                    raise table.error(row.line, "no channel is named. Check that it is whole.")
                table.start_at(row)
    return header, [segment for segment in segments if segment.rows]


def _lines(table: Table) -> Iterator[tuple[int, str]]:
    """Those that hold anything, outside the special blocks that a reader may skip."""
    is_special = False
    for line, text in table.lines():
        if "_special***" in text[:24].lower():
            is_special = "start" in text[:24].lower()
        elif not is_special and text.strip(' \t\n,;"'):
            yield line, text


def _read_rows(table: Table, lines: Iterator[tuple[int, str]], segment: Segment, last: str) -> str:
    """Store the rows, and return the last comment. LabVIEW repeats a comment at each write."""
    columns = segment.columns

    def noting_comments() -> Iterator[tuple[int, str]]:
        nonlocal last
        for at, (line, text) in enumerate(lines):
            if text.rstrip().count(table.delimiter or " ") >= columns.comment:
                comment = unescaped(" ".join(table.row(line, text).cells[columns.comment :]))
                if comment and comment != last:
                    segment.comments[at] = last = comment
            yield line, text

    # Channels of unequal length leave cells empty, and a row may stop at its last value.
    is_ragged = len({*segment.counts.values()}) > 1
    for values in table.numbers(columns.stored, True, is_ragged, noting_comments(), is_ragged):
        columns.spool.append(values.T)
        segment.rows += len(values)
    return last
