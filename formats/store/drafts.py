"""Hidden folders for output that is not whole yet, and the removal of those that a kill left."""

import secrets
import shutil
from collections.abc import Generator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ...core.errors import OpmdError
from ...core.signals import signals_deferred
from .locks import LockFile

_PREFIX = ".opmd-"


@contextmanager
def draft_folder(parent: Path) -> Generator[Path]:
    """Yield a new hidden folder in `parent`, which goes when the block ends, with all it holds.

    It is not from `tempfile`, which on Windows would let only its owner read the files.
    """
    with ExitStack() as stack:
        with signals_deferred():
            try:
                parent.mkdir(parents=True, exist_ok=True)
                remove_abandoned_drafts(parent)
                folder, lock = _claim(parent)
                stack.callback(_remove, folder, lock)
                folder.mkdir()
            except OSError as error:
                raise OpmdError(
                    f"Cannot write in {parent}: {error.strerror}. Choose another folder."
                ) from error
        yield folder


def remove_abandoned_drafts(parent: Path) -> None:
    """Remove the drafts of processes that were killed. Those still being written stay."""
    for path in parent.glob(f"{_PREFIX}*.lock"):
        if lock := LockFile.if_abandoned(path):
            _remove(path.with_suffix(""), lock)


def _claim(parent: Path) -> tuple[Path, LockFile]:
    while True:
        folder = parent / f"{_PREFIX}{secrets.token_hex(4)}"
        with suppress(BlockingIOError):
            return folder, LockFile(folder.with_suffix(".lock"))


def _remove(folder: Path, lock: LockFile) -> None:
    with signals_deferred():
        shutil.rmtree(folder, ignore_errors=True)
        lock.release()
