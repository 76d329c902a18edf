"""The runs of a BIDS dataset that someone else may have written, and the empty room of each."""

import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from ...core.errors import OpmdError
from ..fil.sidecars import acquired_ns
from ..store.inheritance import applicable, entities, merged_json

# Elekta's files of fine calibration and cross-talk are named like recordings.
_NO_RECORDINGS = ("calibration", "crosstalk")
_SIDECAR_SUFFIXES = (".json", ".chain")


def root_of(path: Path) -> Path | None:
    """The dataset of which this file is a recording, if there is one."""
    if "sub" not in (entities(path) or {}):
        return None
    above = Path(os.path.normpath(path.absolute())).parents[2:4]
    return next((folder for folder in above if is_dataset(folder)), None)


def is_dataset(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def within(root: Path, path: Path) -> str:
    """A file's path from the top of its dataset, as a sidecar gives it."""
    return Path(os.path.relpath(path, root)).as_posix()


def recordings_in(root: Path) -> list[Path]:
    """The MEG recordings, each by its first part. Derivatives are left out."""
    files = (*root.glob("sub-*/meg/sub-*_meg.*"), *root.glob("sub-*/ses-*/meg/sub-*_meg.*"))
    return sorted(
        file
        for file in files
        if file.suffix not in _SIDECAR_SUFFIXES
        and (entities(file) or {}).get("acq") not in _NO_RECORDINGS
        and ("_split-" not in file.name or "_split-01_" in file.name or "_split-1_" in file.name)
    )


def is_empty_room(path: Path) -> bool:
    named = entities(path) or {}
    return named.get("sub") == "emptyroom" or named.get("task", "").lower() in (
        "noise",
        "emptyroom",
    )


def linked_empty_room(path: Path, root: Path) -> Path | None:
    """The one that the run's sidecar names in `AssociatedEmptyRoom`; of several, the first."""
    link = merged_json(applicable(path, "meg.json")).get("AssociatedEmptyRoom")
    link = link[0] if isinstance(link, list) and link else link
    if not isinstance(link, str) or link in ("", "n/a"):
        return None
    named = root / link.removeprefix("bids::").replace("\\", "/").lstrip("/")
    if named.exists():
        return named
    # A link to a recording in parts often leaves the part out.
    for room in recordings_in(root):
        if room.parent == named.parent and entities(room) == entities(named):
            return room
    raise OpmdError(
        f"Its sidecar names the empty room {link!r}, which is not in {root}. Correct "
        "AssociatedEmptyRoom, or pass one with --calibration."
    )


def likely_empty_room(path: Path, root: Path) -> Path | None:
    """That of the run's own session, or else the one of `sub-emptyroom` nearest in time."""
    rooms = [room for room in recordings_in(root) if is_empty_room(room)]
    own = [room for room in rooms if room.parent.parts[-3:] == path.absolute().parent.parts[-3:]]
    candidates = own or [room for room in rooms if room.name.startswith("sub-emptyroom_")]
    if len(candidates) < 2:
        return next(iter(candidates), None)
    date_ns = _date_ns(path)
    if dated := [room for room in candidates if date_ns and _date_ns(room)]:
        return min(dated, key=lambda room: abs(_date_ns(room) - date_ns))
    return next(iter(own), None)


def _date_ns(path: Path) -> int:
    """From the table of scans, or from a session that is named by its day. Otherwise 0."""
    with suppress(OpmdError, ValueError):
        day = (entities(path) or {}).get("ses", "")
        return acquired_ns(path) or 10**9 * round(
            datetime.strptime(day, "%Y%m%d").replace(hour=12, tzinfo=UTC).timestamp()
        )
    return 0
