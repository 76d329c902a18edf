"""Numbers as people and spreadsheets write them."""

import re

_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,4})?|nan|inf|infinity)", re.I | re.A)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""For `str.translate`: the wide forms of ASCII, which East Asian keyboards type."""
_TYPOGRAPHY = FULL_WIDTH | str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " "})


def normalize_number(cell: str, mark: str) -> str | None:
    """`cell` as Python writes numbers, if it is one when `mark` is the decimal mark."""
    cell = cell.translate(_TYPOGRAPHY)
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    if other in cell:
        return None
    cell = cell.replace(mark, ".")
    return cell if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return bool(normalize_number(cell, ".") or normalize_number(cell, ","))


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that `cell` proves. `0,125` proves one; `1,125` and `125` do not."""
    marks = [mark for mark in ".," if normalize_number(cell, mark)]
    return marks[0] if len(marks) == 1 else None
