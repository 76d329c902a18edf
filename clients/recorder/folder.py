"""A folder that recorders share: the lock on each live run, and the runs that have ended."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...core.errors import OpmdError
from ...core.wire import Message
from ...formats.store.drafts import remove_abandoned_drafts
from ...formats.store.locks import LockFile
from ...formats.store.run_paths import RunPaths
from ...formats.tables.text import read_json


class StoredRun(NamedTuple):
    """What the sidecars and the sizes of a run's files say."""

    paths: RunPaths
    keys: Message
    """Of the first stream's `_meg.json`."""
    stop: int
    """Index after the last sample of the shortest file."""
    closed: bool
    live: bool
    age_s: float
    """Since it was last written."""


def claim_run(folder: Path) -> tuple[RunPaths, LockFile]:
    """The next run, and the lock that tells other recorders that it is live."""
    passed: list[RunPaths] = []
    try:
        while True:
            run = RunPaths.claim(folder)
            try:
                return run, LockFile(_lock_path(run))
            except BlockingIOError:  # A live run whose files have been deleted.
                passed.append(run)
    finally:
        for run in passed:
            run.events.unlink(missing_ok=True)


def remove_leftovers(folder: Path) -> None:
    """Remove the hidden files of recorders that were killed, and runs that they had not begun."""
    remove_abandoned_drafts(folder)
    for path in folder.glob(".run-*.lock"):
        number = path.stem.removeprefix(".run-")
        if not number.isdecimal() or not (lock := LockFile.if_abandoned(path)):
            continue
        run = RunPaths(folder, int(number))
        remove_abandoned_drafts(run.models)
        # The configuration is the last file to be written before any sample.
        begun = run.config.exists() or any(folder.glob(f"{run.name}_*.bin"))
        for pattern in [f".{run.name}_*.part", *([] if begun else [f"{run.name}_*"])]:
            for leftover in folder.glob(pattern):
                with suppress(OSError):
                    leftover.unlink()
        lock.release()


def stored_runs(folder: Path, streams: tuple[str, ...]) -> Iterator[StoredRun]:
    """The runs that have all these streams, newest first."""
    found = (RunPaths.of(path.with_suffix(".bin")) for path in folder.glob("run-*_meg.json"))
    for run in sorted(set(filter(None, found)), key=lambda run: -run.number):
        try:
            # First, so that a run that ends meanwhile is not taken for one that was cut short.
            live = _is_live(run)
            files = {
                path: read_json(path.with_suffix(".json")) for path in map(run.stream, streams)
            }
            written = [path if path.exists() else path.with_suffix(".json") for path in files]
            yield StoredRun(
                run,
                next(iter(files.values())),
                min(_stop(path, keys) for path, keys in files.items()),
                all("SHA256" in keys for keys in files.values()),
                live,
                time.time() - max(path.stat().st_mtime for path in written),
            )
        except (OpmdError, OSError, LookupError, TypeError, ZeroDivisionError):
            continue  # Another program's files, or a recording of other streams.


def _lock_path(run: RunPaths) -> Path:
    return run.folder / f".{run.name}.lock"


def _is_live(run: RunPaths) -> bool:
    try:
        if (path := _lock_path(run)).exists():
            LockFile(path).release()
    except (BlockingIOError, PermissionError):  # The latter: another user's.
        return True
    return False


def _stop(path: Path, keys: Message) -> int:
    size = path.stat().st_size if path.exists() else 0
    return keys["FirstSample"] + size // (4 * keys["ChannelCount"])
