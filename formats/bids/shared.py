"""The tables that a dataset's recordings share. A row is added or changed, and no other byte."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from ..tables.delimited import Row, Table, write_table
from ..tables.text import find_encoding

Cells = Mapping[str, str]
"""By column. The first one identifies the row."""


def with_rows(
    table: Path, draft: Path, rows: Sequence[Cells], replacing: Collection[str] = ()
) -> None:
    """Write `table` to `draft` with those of `rows` that it lacks. If it has all, write nothing.

    The rows whose keys are in `replacing` give way to the new ones, which keep what the user has
    entered in the other columns. If `draft` exists, it is taken for the table.
    """
    source, key = draft if draft.exists() else table, next(iter(rows[0]))
    draft.parent.mkdir(parents=True, exist_ok=True)
    if not source.exists() or not source.stat().st_size:
        write_table(draft, rows[0], (row.values() for row in rows))
        return
    parsed = Table(source)
    parsed.require_header(key)
    listed = {row.cell(parsed.column(key)): row for row in parsed.rows()}
    old = [row for name, row in listed.items() if name in replacing]
    if not (new := [row for row in rows if row[key] not in listed or row[key] in replacing]):
        return
    encoding = find_encoding(source)
    text = source.read_bytes().decode(encoding, "surrogateescape")
    lines = re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)
    newline = match[0] if (match := re.search(r"\r\n|\r|\n", text)) else "\n"
    added = [_line(parsed, cells, old[0] if old else Row(0, []), newline) for cells in new]
    if not lines[-1].endswith(("\r", "\n")):
        lines[-1] += newline
    starts = [*(row.line for row in parsed.rows()), len(lines) + 1]
    for row in old:
        # A cell may hold line breaks.
        for line in range(row.line, starts[starts.index(row.line) + 1]):
            lines[line - 1] = ""
    at = old[0].line if old else max(n for n, line in enumerate(lines, 1) if line.strip())
    lines[at:at] = added
    draft.write_bytes("".join(lines).encode(encoding, "surrogateescape"))


def _line(table: Table, cells: Cells, old: Row, newline: str) -> str:
    ours = {table.column(name): cell for name, cell in cells.items()}
    values = [ours.get(at) or old.cell(at) or "n/a" for at in range(len(table.header.cells))]
    csv.writer(line := io.StringIO(), delimiter=table.delimiter or "\t").writerow(values)
    return line.getvalue().removesuffix("\r\n") + newline
