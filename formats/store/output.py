"""Atomic writing: a failure leaves no file half-written."""

import os
import shutil
import tempfile
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...core.errors import OpmdError
from ..tables.text import to_json


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise OpmdError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not overwrite:
        raise OpmdError(f"{path} exists. Choose another name, or pass --overwrite.")


@contextmanager
def staged(path: Path, overwrite: bool = False) -> Generator[Path]:
    """Yield a path of the same name in a hidden folder beside `path`.

    On success everything written in that folder moves beside `path`, `path` itself last.
    """
    refuse_existing(path, overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".opmd-", dir=path.parent))
    except OSError as error:
        raise OpmdError(
            f"Cannot write in {path.parent}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield folder / path.name
        written = sorted(folder.iterdir(), key=lambda file: file.name == path.name)
        for file in written:
            refuse_existing(path.parent / file.name, overwrite)
        for file in written:
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
            file.replace(path.parent / file.name)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_json(path: Path, content: Mapping[str, Any], indent: int = 2) -> None:
    """Write or replace a JSON file atomically."""
    with staged(path, overwrite=True) as draft:
        draft.write_text(to_json(content, indent) + "\n", encoding="utf-8")
