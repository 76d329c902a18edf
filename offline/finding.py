"""The recordings that some files and folders stand for, and a name for each one's result."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..formats.bids.runs import is_dataset, is_empty_room, recordings_in, root_of

_RECORDING = re.compile(r".*(\.fif|\.fif\.gz|meg\.bin|\.lvm|\.cmeg|\.tdms|\.con|\.sqd|\.ds)")
# By MNE's conventions, FIF files that hold something else.
_OTHER_FIF = re.compile(
    r".*[-_](annot|ave|bem|cov|epo|eve|fiducials|fwd|head|ica|info|inv|morph|proj|sol|src|trans)"
    r"\.fif(\.gz)?"
)
_CLEANED = re.compile(r".*_(clean|fast)_(raw(-\d+)?\.fif|meg\.bin)")
_LATER_PART = re.compile(r"(.*)-\d+(\.fif)|(.*_meg)_(?!001)\d{3}(\.cmeg)", re.IGNORECASE)
_ENDING = re.compile(r"([-_]raw)?([-_]meg)?(\.fif\.gz|\.\w+)?$", re.IGNORECASE)


class Found(NamedTuple):
    """A recording to clean."""

    path: Path
    dataset: Path | None
    """The top of its BIDS dataset, if it is in one."""
    name: Path
    """Outside BIDS: where its result goes within the output folder, without an ending."""


def find_recordings(given: Iterable[Path], skipped: Iterable[Path] = ()) -> list[Found]:
    """Files stand for themselves. Folders are searched, but not for what is `skipped`."""
    left_out = {path.resolve() for path in skipped}
    found: dict[Path, Found] = {}
    for path in given:
        is_folder = path.is_dir() and not _RECORDING.fullmatch(path.name.lower())
        for file in _search(path, left_out) if is_folder else [path]:
            place = file.relative_to(path) if is_folder else Path(file.name)
            name = place.with_name(_ENDING.sub("", place.name, count=1) or "recording")
            found.setdefault(file.resolve(), Found(file, root_of(file), name))
    return _with_distinct_names(list(found.values()))


def _search(folder: Path, left_out: set[Path]) -> Iterator[Path]:
    if is_dataset(folder):
        runs = (run for run in recordings_in(folder) if run.resolve() not in left_out)
        yield from (run for run in runs if not is_empty_room(run))
        return
    entries = [e for e in sorted(folder.iterdir()) if e.resolve() not in left_out]
    entries = [e for e in entries if not e.name.startswith(".") and e.suffix != ".chain"]
    known = [entry for entry in entries if _RECORDING.fullmatch(entry.name.lower())]
    # Beside other recordings, a CSV file is more likely a table of responses.
    for entry in known or [entry for entry in entries if entry.suffix.lower() == ".csv"]:
        if _is_raw_run(entry):
            yield entry
    for entry in entries:
        if entry.is_dir() and entry not in known and not entry.is_symlink():
            yield from _search(entry, left_out)


def _is_raw_run(file: Path) -> bool:
    if root := root_of(file):
        return not is_empty_room(file) and any(file.name == r.name for r in recordings_in(root))
    if part := _LATER_PART.fullmatch(file.name):
        first = part[1] + part[2] if part[1] else f"{part[3]}_001{part[4]}"
        if file.with_name(first).exists():
            return False
    return not (_OTHER_FIF.fullmatch(file.name.lower()) or _CLEANED.fullmatch(file.name))


def _with_distinct_names(found: list[Found]) -> list[Found]:
    """Where two would share a name, add each one's folder, or its ending, or else a number."""

    def repeated() -> set[str]:
        counts = Counter(str(each.name).casefold() for each in found if not each.dataset)
        return {name for name, count in counts.items() if count > 1}

    for mark in (
        lambda at, each: each.path.absolute().parent.name,
        lambda at, each: each.path.suffix.lstrip("."),
        lambda at, each: str(at + 1),
    ):
        for name in repeated():
            group = [at for at, each in enumerate(found) if str(each.name).casefold() == name]
            if len({mark(at, found[at]) for at in group}) > 1:
                for at in group:
                    each = found[at]
                    marked = each.name.with_name(f"{each.name.name}_{mark(at, each)}")
                    found[at] = each._replace(name=marked)
    return found
