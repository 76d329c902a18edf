"""A BIDS dataset, to which recordings are added all or not at all."""

import re
import shutil
import warnings
from collections.abc import Callable, Generator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import ConfigError, OpmdError
from ...core.signals import signals_deferred
from ..mne.write import Projectors, save_fif
from ..readers import open_recording
from ..recording import Recording
from ..store.drafts import draft_folder
from ..store.output import refuse_existing
from ..store.run_paths import RunPaths
from ..store.sharing import replace
from .sidecars import DERIVATIVES, QUSPIN_COILS, describe_derivatives, mend_sidecars

if TYPE_CHECKING:
    from mne.io import BaseRaw
    from mne_bids import BIDSPath

# Files that several recordings share, and that MNE-BIDS extends.
_SHARED = ("README*", "participants.*", "dataset_description.json", "sub-*/**/*_scans.tsv")


@dataclass(frozen=True)
class Labels:
    """The BIDS entities of a recording. Those that are left out come from the recording."""

    subject: str | None = None
    session: str | None = None
    task: str | None = None
    run: int | None = None

    def completed(self, recording: Recording) -> "Labels":
        found: dict[str, Any] = {}
        for name, key in (("subject", "Subject"), ("session", "Session"), ("task", "TaskName")):
            given = getattr(self, name)
            label = re.sub(r"^(sub|ses|task)-", "", str(given or recording.details.get(key) or ""))
            if given and not re.fullmatch("[A-Za-z0-9]+", label):
                raise ConfigError(f"--{name} {given!r} is no BIDS label. Use letters and digits.")
            found[name] = re.sub("[^A-Za-z0-9]", "", label) or None
        if missing := [f"--{name}" for name in ("subject", "task") if not found[name]]:
            raise ConfigError(
                f"BIDS needs labels that {recording.path} does not have. Pass "
                f"{' and '.join(missing)}; or, for one file, end the output's name in .fif."
            )
        run = RunPaths.of(recording.path)
        return Labels(**found, run=self.run or (run.number if run else None))


class Dataset:
    """A draft of additions to the BIDS dataset at `root`. Get one from `open_dataset`."""

    def __init__(self, root: Path, draft: Path, overwrite: bool) -> None:
        self._root, self._draft, self._overwrite = root, draft, overwrite

    def add(
        self,
        recording: Recording,
        labels: Labels,
        projectors: Projectors = (),
        empty_room: Path | None = None,
        progress: Callable[[float], None] = lambda _: None,
    ) -> Path:
        """Raw data goes to the top, cleaned data under derivatives. Returns the FIF file's path.

        `empty_room` is what `add_empty_room` returned.
        """
        labels, cleaned = labels.completed(recording), recording.is_cleaned
        target = _bids_path(self._draft / DERIVATIVES if cleaned else self._draft, labels)
        if cleaned:
            target.update(description=recording.stream)
        if target.subject == "emptyroom" and target.task == "noise":
            target.update(session=_day(recording))
        if target.fpath.exists():
            raise ConfigError(f"Two recordings would both be {target.basename}. Give each a --run.")
        refuse_existing(self._final(target), self._overwrite)
        # A derivative reaches the raw dataset through the link that its description names.
        link = "bids:raw:" if cleaned else ""
        keys = {"AssociatedEmptyRoom": link + empty_room.as_posix()} if empty_room else {}
        self._write(recording, target, projectors, keys, progress)
        if cleaned:
            describe_derivatives(self._draft)
        return self._final(target)

    def add_empty_room(self, recording: Recording) -> Path:
        """Returns its path within the dataset. One that is already there is not written again."""
        target = _bids_path(self._draft, Labels("emptyroom", _day(recording), "noise"))
        for run in count(2):
            if not self._final(target).exists():
                self._write(recording, target, (), {}, lambda _: None)
                break
            if _same_samples(recording, self._final(target)):
                break
            target.update(run=f"{run:02d}")
        return self._final(target).relative_to(self._root)

    def _final(self, target: "BIDSPath") -> Path:
        """Past 2 GB, the first of the parts."""
        path = self._root / target.directory.relative_to(self._draft) / target.basename
        first_part = target.copy().update(split="01").basename
        found = (folder / first_part for folder in (path.parent, target.directory))
        return path.with_name(first_part) if any(part.exists() for part in found) else path

    def _write(
        self,
        recording: Recording,
        target: "BIDSPath",
        projectors: Projectors,
        keys: dict[str, Any],
        progress: Callable[[float], None],
    ) -> None:
        import mne

        with (
            draft_folder(self._draft) as folder,
            warnings.catch_warnings(action="ignore"),
            mne.use_log_level("error"),
        ):
            save_fif(path := folder / "whole_raw.fif", recording, projectors, progress)
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
            try:
                _write_raw(raw, target)
            except (ValueError, RuntimeError, KeyError, TypeError) as error:
                raise OpmdError(f"MNE-BIDS cannot add {recording.path}: {error}") from error
        mend_sidecars(raw, target, recording, keys)


@contextmanager
def open_dataset(root: Path, overwrite: bool = False) -> Generator[Dataset]:
    """Create or extend the dataset at `root`. After a failure it is as it was."""
    if find_spec("mne_bids") is None:
        raise OpmdError("Exporting to BIDS needs MNE-BIDS: pip install 'opmd[bids]'.")
    if root.is_file():
        raise ConfigError(f"{root} is a file. Name a folder for BIDS, or end the name in .fif.")
    beside = next(folder for folder in (root, *root.resolve().parents) if folder.is_dir())
    with draft_folder(beside) as draft:
        for top in (root, root / DERIVATIVES):
            for shared in (file for pattern in _SHARED for file in top.glob(pattern)):
                _transfer(shared, draft / shared.relative_to(root), shutil.copy)
        yield Dataset(root, draft, overwrite)
        with signals_deferred():
            for file in sorted(draft.rglob("*"), key=lambda file: file.suffix == ".fif"):
                # MNE-BIDS leaves its lock files behind.
                if file.is_file() and file.suffix != ".lock":
                    _transfer(file, root / file.relative_to(draft), replace)


def _bids_path(root: Path, labels: Labels) -> "BIDSPath":
    from mne_bids import BIDSPath

    entities: dict[str, Any] = vars(labels) | {"run": labels.run and f"{labels.run:02d}"}
    return BIDSPath(**entities, root=root, datatype="meg", suffix="meg", extension=".fif")


def _write_raw(raw: "BaseRaw", target: "BIDSPath") -> None:
    from mne_bids import write_raw_bids

    try:
        write_raw_bids(raw, target, overwrite=True, verbose="error")
    except (KeyError, TypeError):
        # MNE-BIDS knows only some coils, and takes KIT's only in KIT's own format. It is given a
        # stand-in to describe, which the true file then replaces.
        stand_in = raw.copy()
        for entry, kind in zip(stand_in.info["chs"], raw.get_channel_types(), strict=True):
            if kind in ("mag", "ref_meg"):
                entry["coil_type"] = QUSPIN_COILS[-1]
        write_raw_bids(stand_in, target, overwrite=True, verbose="error")
        raw.save(target.directory / target.basename, overwrite=True, split_naming="bids")


def _transfer(source: Path, target: Path, how: Callable[[Path, Path], object]) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    how(source, target)


def _day(recording: Recording) -> str:
    seconds = recording.start_ns / 1e9 or recording.path.stat().st_mtime
    if recording.start_ns:
        # MNE dates sample 0.
        seconds -= recording.first / recording.rate
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y%m%d")


def _same_samples(recording: Recording, path: Path) -> bool:
    with open_recording(path) as other:
        if (other.samples, other.layout.names) != (recording.samples, recording.layout.names):
            return False
        pair = (
            either.read(either.first, min(other.samples, 1000)) for either in (recording, other)
        )
        return np.allclose(*pair, rtol=1e-6, atol=0, equal_nan=True)
