"""A lock file, by which other processes tell work that goes on from what a kill has left."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class LockFile:
    """An empty file with an exclusive lock, which the system lifts however its process ends."""

    def __init__(self, path: Path) -> None:
        """Raises `BlockingIOError` if another holds the lock, in this process or any other."""
        self._path = path
        self._file = path.open("ab", buffering=0)
        self._enforced = True
        try:
            _lock(self._file.fileno())
        except (BlockingIOError, PermissionError):
            taken = True
        except OSError:  # A file system without locks, where holding this one proves nothing.
            taken = self._enforced = False
        else:
            taken = not self._in_place()  # Its last holder removed it after it was opened here.
        if taken:
            self._file.close()
            raise BlockingIOError(errno.EAGAIN, "It is in use", str(path))

    @classmethod
    def if_abandoned(cls, path: Path) -> "LockFile | None":
        """Take the lock, but only if its holder is known to be gone."""
        try:
            lock = cls(path)
        except OSError:
            return None
        if lock._enforced:
            return lock
        lock._file.close()
        return None

    def release(self) -> None:
        """Lift the lock, and remove the file."""
        with self._file:
            ours = not self._file.closed and self._in_place()
            if sys.platform == "win32":
                self._file.close()  # There no open file is removed, and so no other's lock either.
            if ours:
                with suppress(OSError):
                    self._path.unlink()

    def _in_place(self) -> bool:
        try:
            return sys.platform == "win32" or os.path.samestat(
                os.fstat(self._file.fileno()), self._path.stat()
            )
        except OSError:
            return False
