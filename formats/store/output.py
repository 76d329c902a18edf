"""Atomic writing: a failure leaves no file half-written."""

import os
from collections.abc import Callable, Generator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from ...core.errors import OpmdError
from ...core.signals import signals_deferred
from ..tables.text import to_json
from .drafts import draft_folder
from .sharing import replace, replace_or_rewrite


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise OpmdError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not overwrite:
        raise OpmdError(f"{path} exists. Choose another name, or pass --overwrite.")


@contextmanager
def staged(
    path: Path, overwrite: bool = False, move: Callable[[Path, Path], None] = replace
) -> Generator[Path]:
    """Yield a path of the same name in a hidden folder beside `path`.

    On success everything written in that folder moves beside `path`, `path` itself last.
    """
    refuse_existing(path, overwrite)
    with draft_folder(path.parent) as folder:
        yield folder / path.name
        written = sorted(folder.iterdir(), key=lambda file: file.name == path.name)
        for file in written:
            refuse_existing(path.parent / file.name, overwrite)
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        with signals_deferred():
            for file in written:
                move(file, path.parent / file.name)


def staged_sidecar(path: Path) -> AbstractContextManager[Path]:
    """`staged` for a small file that replaces its last version, even while that is being read."""
    return staged(path, overwrite=True, move=replace_or_rewrite)


def write_json(path: Path, content: Mapping[str, Any], indent: int = 2) -> None:
    """Write or replace a JSON file atomically."""
    with staged_sidecar(path) as draft:
        draft.write_text(to_json(content, indent) + "\n", encoding="utf-8")
