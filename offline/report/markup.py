"""Lists and tables as HTML, in which users' text stays text.

`mne.Report` escapes titles and captions itself, but takes these as they are.
"""

from collections.abc import Iterable, Sequence
from html import escape

_MAX_TABLE_ROWS = 200
Cells = Sequence[Sequence[object]]


def bullets(sentences: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences) + "</ul>"


def html_table(header: Sequence[str], rows: Cells) -> str:
    def line(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    shown, omitted = rows[:_MAX_TABLE_ROWS], rows[_MAX_TABLE_ROWS:]
    body = line(header, "th") + "".join(line(row, "td") for row in shown)
    rest = f"<p>And {len(omitted)} more.</p>" if omitted else ""
    return f'<table class="table table-sm table-striped">{body}</table>{rest}'
