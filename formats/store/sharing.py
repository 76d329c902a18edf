"""Writing beside other programs. On Windows, a file that one has open cannot be replaced."""

import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from ...core.errors import OpmdError

# A virus scanner, an indexer or a backup holds a new file for a moment.
_PATIENCE_S = 2.0
_RETRY_S = 0.05
# ERROR_ACCESS_DENIED for an open target, and ERROR_SHARING_VIOLATION for an open source.
_IN_USE = (5, 32)


class FileInUseError(OpmdError):
    """Another program has a file open, and keeps it from being written."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is open in another program, or read-only. Close it there.")


def replace(source: Path, target: Path) -> None:
    """`Path.replace`, which waits a little for another program to let go of either file."""
    deadline = time.monotonic() + _PATIENCE_S
    while True:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
            if time.monotonic() > deadline:
                raise FileInUseError(target) from error
        time.sleep(_RETRY_S)


def replace_or_rewrite(source: Path, target: Path) -> None:
    """`replace` for a small file. One that is only being read is written in place instead."""
    content = source.read_bytes()
    with suppress(OSError):
        if target.read_bytes() == content:
            return
    try:
        replace(source, target)
    except FileInUseError as in_use:
        try:
            with target.open("rb+") as file:
                file.write(content)
                file.truncate()
                os.fsync(file.fileno())
        except (PermissionError, FileNotFoundError):
            raise in_use from None


def require_writable(folder: Path) -> None:
    """Raise the `OSError` that a new file in this folder would meet.

    On Windows before Python 3.13, `tempfile` tries for ever in a folder that it may not write in.
    """
    probe = folder / f".opmd-{secrets.token_hex(6)}.tmp"
    probe.touch(exist_ok=False)
    with suppress(OSError):
        probe.unlink()
