"""The one reader of delimited text, for sidecars and for long tables of samples alike."""

import csv
import logging
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError, listing
from .numerals import FULL_WIDTH, decimal_mark, is_number, normalize_number
from .text import find_encoding, open_text, to_inert
from .units import split_unit

log = logging.getLogger(__name__)

_HEAD_LINES = 300
_MAX_LINE = 1 << 20  # Characters.
_CHUNK_CHARACTERS = 1 << 20
_PADDING = " \t\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"
_MAX_CELL_LINES = 20
_OPENS_CELL = re.compile(r'(?:^|[\t;,|])"(?:[^"]|"")*+$')
_CLOSES_CELL = re.compile(r'(?:[^"]|"")*+"(?:[\t;,|]|$)')
_MISSING = ("", "n/a", "na", "#n/a")


class Row(NamedTuple):
    """One row of a table: its line number, from 1, and its cells."""

    line: int
    cells: list[str]
    """Trimmed, and without the empty ones at the end."""

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def fold(label: str) -> str:
    """A column's label without its unit, letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", split_unit(label)[0].translate(FULL_WIDTH)).casefold()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class Table:
    """A delimited text file, whose encoding, delimiter and decimal mark are detected.

    Look at `head` and call `start_at`, or let `find_header` do so; then stream `rows` or `numbers`.
    """

    def __init__(self, path: Path, first_label: str = "") -> None:
        """If a line starts with `first_label`, what follows that is the delimiter."""
        self.path = path
        self.header = Row(0, [])
        self._after = 0
        self._encoding = find_encoding(path)
        self._warned_of_missing = False
        lines = list(islice(filter(lambda line: _has_content(line[1]), self.lines()), _HEAD_LINES))
        if not lines:
            raise OpmdError(f"{path} is empty. Check that it was saved or copied whole.")
        self.delimiter = _find_delimiter([text for _, text in lines], first_label)
        """None stands for runs of blanks."""
        self.head = [row for line in lines if (row := self.row(*line)).cells]
        """The first rows of the file, titles and header included."""

    def error(self, line: int, problem: str) -> OpmdError:
        return OpmdError(f"{self.path}, line {line}: {problem}")

    def start_at(self, header: Row, after: int | None = None) -> None:
        """Take labels from `header`. The data follows it, or follows the line `after`."""
        self.header = header
        self._after = header.line if after is None else after

    def find_header(self, *labels: str) -> bool:
        """Start at the first row that has all of `labels`, if there is one."""
        wanted = set(map(fold, labels))
        for row in self.head:
            if wanted <= set(map(fold, row.cells)):
                self.start_at(row)
                return True
        return False

    def require_header(self, *labels: str) -> None:
        if not self.find_header(*labels):
            raise OpmdError(
                f"{self.path} has no header with the columns {listing(labels)}. Add that line."
            )

    def column(self, *labels: str) -> int | None:
        """The first column with the first of `labels` that the header has."""
        folded = [fold(label) for label in self.header.cells]
        return next((folded.index(fold(x)) for x in labels if fold(x) in folded), None)

    def rows(self) -> Iterator[Row]:
        """Rows after the header, but for empty ones and repeats of the header."""
        return self._to_rows(_with_line_breaks(islice(self.lines(), self._after, None)))

    def number(self, row: Row, column: int, exponent: int = 0) -> float:
        """The cell's value times 10 ** `exponent`, rounded only once."""
        cell = row.cell(column)
        if (text := normalize_number(cell, self._decimal_mark)) is None:
            where = self.header.cell(column) or column + 1
            if is_number(cell):
                problem = (
                    f"has another decimal mark than {self._decimal_mark!r}. Use one throughout"
                )
            else:
                problem = "is not a number. Mend or remove that line"
            raise self.error(row.line, f"{cell[:40]!r} in column {where!r} {problem}.")
        return float(Decimal(text).scaleb(exponent)) if exponent else float(text)

    def numbers(
        self,
        columns: Sequence[int],
        note: bool = False,
        quiet: bool = False,
        lines: Iterator[tuple[int, str]] | None = None,
        ragged: bool = False,
    ) -> Iterator[Array]:
        """Chunks of (rows, columns). With `note`, free text may end a row.

        A missing value is NaN, with one warning unless `quiet`. `lines` are by default all after
        the header. With `ragged`, a row may stop early.
        """
        self._warned_of_missing |= quiet
        lines = lines or islice(self.lines(), self._after, None)
        while chunk := _next_chunk(lines, _CHUNK_CHARACTERS):
            values = self._parse_quickly([text for _, text in chunk], columns)
            if values is None:
                padding = (self.delimiter or "") * (max(columns) + 1) * ragged
                texts = {line: text.rstrip("\n") + padding for line, text in chunk}
                rows = [self._parse(r, texts[r.line], columns, note) for r in self._to_rows(chunk)]
                values = np.array(rows).reshape(-1, len(columns))
            yield values

    def _parse_quickly(self, lines: list[str], columns: Sequence[int]) -> Array | None:
        """NumPy's parser, for the usual chunk that holds nothing but whole rows of numbers."""
        if self._decimal_mark == ",":
            if self.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        padding = f"\n {self.delimiter or ''}"
        if not (lines := [text for line in lines if (text := line.rstrip(padding))]):
            return None
        # Unused columns may hold text. They are still counted, so that a ragged row is noticed.
        unused = set(range(len(lines[0].split(self.delimiter)))) - set(columns)
        skip: dict[int | str, Callable[[str], float]] = dict.fromkeys(unused, len)
        try:
            values = np.loadtxt(
                lines, comments=None, delimiter=self.delimiter, converters=skip, ndmin=2
            )
        except ValueError:
            return None
        fits = max(columns) < values.shape[1] <= len(self.header.cells)
        return values[:, columns] if fits else None

    def _parse(self, row: Row, text: str, columns: Sequence[int], note: bool) -> Array:
        written = len(_split(text, self.delimiter))
        if written <= max(columns) or (len(row.cells) > len(self.header.cells) and not note):
            remedy = "If the file was cut short, remove that line."
            if written > max(columns):
                remedy = "If commas are decimal marks, separate the columns with semicolons."
            raise self.error(
                row.line,
                f"{len(row.cells)} values, but the header on line {self.header.line} names "
                f"{len(self.header.cells)} columns. {remedy}",
            )
        values = np.full(len(columns), np.nan)
        for at, column in enumerate(columns):
            if not is_missing(row.cell(column)):
                values[at] = self.number(row, column)
            elif not self._warned_of_missing:
                self._warned_of_missing = True
                log.warning("%s, line %d: missing values are read as NaN.", self.path, row.line)
        return values

    @cached_property
    def _decimal_mark(self) -> str:
        cells = [(r.line, c) for r in self.head if r.line > self._after for c in r.cells]
        if proven := next(filter(None, (decimal_mark(cell) for _, cell in cells)), None):
            return proven
        for line, cell in cells:
            if "," in cell and is_number(cell):
                if self.delimiter == ";":
                    return ","
                raise self.error(
                    line,
                    f"the comma in {cell!r} may mark decimals or thousands. "
                    "Save the table with decimal points and without thousands separators.",
                )
        dotted = any("." in cell and is_number(cell) for _, cell in cells)
        return "," if self.delimiter == ";" and not dotted else "."

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line of the file, with its number."""
        with open_text(self.path, self._encoding) as stream:
            for line, text in enumerate(iter(partial(stream.readline, _MAX_LINE), ""), 1):
                if len(text) == _MAX_LINE:
                    raise self.error(line, "too long for a table. Check that this is the file.")
                yield line, text

    def _to_rows(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        rows = (self.row(line, text) for line, text in lines if _has_content(text))
        return (row for row in rows if row.cells and row.cells != self.header.cells)

    def row(self, line: int, text: str) -> Row:
        cells = [cell.strip(_PADDING) for cell in _split(text, self.delimiter)]
        while cells and not cells[-1]:
            cells.pop()
        return Row(line, cells)


def write_table(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 with tabs. A `str` stays text in a spreadsheet; `from_inert` undoes that."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(
            [to_inert(cell) if isinstance(cell, str) else cell for cell in row]
            for row in (header, *rows)
        )


def _has_content(text: str) -> bool:
    return bool(text.strip(_PADDING))


def _with_line_breaks(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join the lines of a quoted cell. A quote that is not closed soon is just a character."""
    ahead = deque(islice(lines, _MAX_CELL_LINES))
    while ahead:
        line, text = ahead.popleft()
        if text.count('"') % 2 and _OPENS_CELL.search(text):
            closing = next((at for at, later in enumerate(ahead) if later[1].count('"') % 2), None)
            if closing is not None and _CLOSES_CELL.match(ahead[closing][1]):
                rest = (ahead.popleft()[1] for _ in range(closing + 1))
                text = " ".join(part.rstrip("\n") for part in (text, *rest))
        yield line, text
        ahead.extend(islice(lines, _MAX_CELL_LINES - len(ahead)))


def _next_chunk(lines: Iterator[tuple[int, str]], characters: int) -> list[tuple[int, str]]:
    chunk = []
    for line in lines:
        chunk.append(line)
        # Each line also costs about 100 bytes of objects.
        if (characters := characters - len(line[1]) - 100) < 0:
            break
    return chunk


def _split(text: str, delimiter: str | None) -> list[str]:
    if '"' not in text:
        return text.split(delimiter)
    try:
        return next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return text.split(delimiter)


def _find_delimiter(lines: list[str], first_label: str) -> str | None:
    """The first that most lines hold; a comma comes late, as it may mark decimals.

    None stands for runs of blanks.
    """
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        return declared[1]
    for line in lines if first_label else ():
        if labelled := re.match(rf'[ "]*{first_label}[ "]*([\t;|,])', line, re.I):
            return labelled[1]
    # The last lines are past any title.
    bare = [re.sub(r'"[^"]*"', "q", line).strip(_PADDING) for line in lines[-20:]]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in bare) >= len(bare):
            return delimiter
    numeric = [line for line in bare if is_number(line.partition(" ")[0])] or bare
    return None if 2 * sum(" " in line for line in numeric) > len(numeric) else ","
