"""The sidecars that apply to a file of a BIDS dataset, by BIDS's inheritance principle.

A sidecar applies if it lies in the file's folder or one above it, and has no entity that the file
lacks. Of tables, the nearest alone counts. JSON files add up, and the nearest has the last word.
"""

import re
from pathlib import Path
from typing import Any

from ..tables.text import read_json

_ENTITY = re.compile(r"([a-z]+)-([A-Za-z0-9+]+)")


def entities(path: Path) -> dict[str, str] | None:
    """Those in the file's name, but for `split`. None if it is not named as BIDS names files."""
    matches = [_ENTITY.fullmatch(part) for part in path.name.split("_")[:-1]]
    if not all(matches):
        return None
    found = {match[1]: match[2] for match in matches if match and match[1] != "split"}
    # An index is a number: run 1 is run 01.
    return found | ({"run": found["run"].lstrip("0")} if "run" in found else {})


def applicable(path: Path, ending: str) -> list[Path]:
    """The sidecars with an ending such as `channels.tsv`, from the most general to the nearest."""
    own = entities(path) or {}
    found: list[Path] = []
    for folder in reversed(_levels(path)) if "sub" in own else ():
        named = {
            file: keys
            for file in folder.glob(f"*{ending}")
            if file.name.rpartition("_")[2] == ending and (keys := entities(file)) is not None
        }
        fitting = [file for file in named if named[file].items() <= own.items() and file.is_file()]
        fitting = [file for file in fitting if named[file] == own or not _is_anothers(file, ending)]
        found += sorted(fitting, key=lambda file: (len(named[file]), file.name))
    return found


def nearest(path: Path, ending: str) -> Path | None:
    return next(reversed(applicable(path, ending)), None)


def merged_json(files: list[Path]) -> dict[str, Any]:
    return {key: value for file in files for key, value in read_json(file).items()}


def _is_anothers(sidecar: Path, ending: str) -> bool:
    """Whether it belongs to a recording beside it, such as one with no run in its name."""
    prefix = sidecar.name.removesuffix(ending)
    endings = ("meg.fif", "split-01_meg.fif", "meg.bin")
    return any(sidecar.with_name(prefix + samples).exists() for samples in endings)


def _levels(path: Path) -> list[Path]:
    """The file's folder, and if that lies in a subject's, those above it up to the dataset's."""
    folders = list(path.absolute().parents)[:4]
    subject = path.name.partition("_")[0]
    depth = next((at + 2 for at, folder in enumerate(folders[:3]) if folder.name == subject), 1)
    return folders[:depth]
