"""Text files in whatever encoding they were saved."""

import codecs
import json
import logging
import re
import unicodedata
from pathlib import Path
from typing import Any, TextIO

from ...core.errors import OpmdError
from ..inputs import note_input

log = logging.getLogger(__name__)

_PROBE_BYTES = 1 << 20
_MAX_CHARACTERS = 1 << 24
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Raise unless there is such a file, and note it as an input."""
    note_input(path)
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise OpmdError(f"{path} {problem}. Check the path.")


def find_encoding(path: Path) -> str:
    """By byte-order mark, else by the zero bytes of UTF-16, else UTF-8, else Windows-1252."""
    require_file(path)
    with path.open("rb") as stream:
        head = stream.read(_PROBE_BYTES)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    # Zeros at the very end are what a power cut leaves of a file that was being written.
    if b"\0" in head.rstrip(b"\0"):
        raise OpmdError(f"{path} is not a text file. Check the path, or save it as UTF-8 text.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError as error:
        log.warning(
            "%s, line %d: not UTF-8, so it is read as Windows-1252. "
            "If letters come out wrong, save the file as UTF-8.",
            path,
            head.count(b"\n", 0, error.start) + 1,
        )
        return "cp1252"
    return "utf-8"


def open_text(path: Path, encoding: str) -> TextIO:
    """Every kind of line end reads as a newline."""
    return path.open(encoding=encoding, errors="replace")


def read_text(path: Path) -> str:
    """The whole of a small file, such as a configuration or a sidecar."""
    with open_text(path, find_encoding(path)) as stream:
        # `read` allocates for all that it is asked for, however little there is.
        text = stream.read(min(path.stat().st_size + _PROBE_BYTES, _MAX_CHARACTERS + 1))
    if len(text) > _MAX_CHARACTERS:
        raise OpmdError(f"{path} is too large to be a sidecar or a configuration. Check the path.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def normalize_name(name: str) -> str:
    """One spelling for names that look the same: composed accents and plain spaces."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").strip()


def to_inert(text: str) -> str:
    """A name as a cell that no spreadsheet runs as a formula. Any other name stays as it is."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_inert(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def to_json(content: Any, indent: int | None = None) -> str:
    """ASCII JSON, which also takes NumPy's numbers and paths."""
    return json.dumps(
        content, indent=indent, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)
    )


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path), strict=False)
    except json.JSONDecodeError as error:
        raise OpmdError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Mend that line."
        ) from error
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise OpmdError(f"{path} does not hold a JSON object. Restore it from a copy.")
    return content
