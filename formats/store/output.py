"""Atomic writing: a failure leaves no file half-written."""

import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...core.errors import OpmdError
from ...core.signals import signals_deferred
from ..inputs import refuse_input
from ..tables.text import to_json
from .drafts import draft_folder
from .sharing import replace, replace_or_rewrite


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise OpmdError(f"{path} is a folder. Name a file to write.")
    refuse_input(path)
    if path.exists() and not overwrite:
        raise OpmdError(f"{path} exists. Choose another name, or pass --overwrite.")


@contextmanager
def staged(path: Path, overwrite: bool = False, companions: Sequence[Path] = ()) -> Generator[Path]:
    """Yield a path of the same name in a hidden folder beside `path`.

    On success everything written in that folder moves beside `path`, `path` itself last.
    `companions` are the files that would be read together with `path`. None of the old ones stays.
    """
    for file in (path, *companions):
        refuse_existing(file, overwrite)
    with draft_folder(path.parent) as folder:
        yield folder / path.name
        written = sorted(folder.iterdir(), key=lambda file: file.name == path.name)
        for file in written:
            refuse_existing(path.parent / file.name, overwrite)
            _sync(file)
        with signals_deferred():
            for file in written:
                replace(file, path.parent / file.name)
            for file in {*companions} - {path.parent / file.name for file in written}:
                file.unlink(missing_ok=True)


@contextmanager
def staged_sidecar(path: Path) -> Generator[Path]:
    """`staged` for a small file that replaces its last version, even while that is being read."""
    with draft_folder(path.parent) as folder:
        yield folder / path.name
        _sync(folder / path.name)
        with signals_deferred():
            replace_or_rewrite(folder / path.name, path)


def _sync(file: Path) -> None:
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())


def write_json(path: Path, content: Mapping[str, Any], indent: int = 2) -> None:
    """Write or replace a JSON file atomically."""
    with staged_sidecar(path) as draft:
        draft.write_text(to_json(content, indent) + "\n", encoding="utf-8")
