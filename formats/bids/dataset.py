"""A BIDS dataset, to which recordings are added all or not at all."""

import logging
import os
import re
import shutil
from collections.abc import Callable, Generator
from contextlib import contextmanager
from dataclasses import dataclass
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
from ..store.inheritance import applicable, entities, merged_json
from ..store.output import refuse_existing, write_json
from ..store.run_paths import RunPaths
from ..store.sharing import replace
from ..tables.dates import to_datetime
from ..tables.text import read_json
from .runs import root_of, within
from .shared import with_rows
from .sidecars import DERIVATIVES, Sidecars, derivative_keys, sidecars_of

if TYPE_CHECKING:
    from mne_bids import BIDSPath

log = logging.getLogger(__name__)

_INDENT = 4  # As MNE-BIDS writes JSON.
_OF_A_RUN = re.compile(r".*_(meg|channels|events|positions)\.[\w.]+")
_POINTS = ("HeadCoilCoordinates", "AnatomicalLandmarkCoordinates")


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
    """A draft of additions to the BIDS dataset at `root`. Get one from `open_dataset`.

    The draft holds only the files that are new or changed, each at its place within the dataset.
    """

    def __init__(self, root: Path, draft: Path, overwrite: bool) -> None:
        self._root, self._draft, self._overwrite = root, draft, overwrite
        self._replaced: set[Path] = set()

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
        target = _bids_path(self._root / DERIVATIVES if cleaned else self._root, labels)
        if cleaned:
            target.update(description=recording.stream)
        if target.subject == "emptyroom" and target.task == "noise":
            target.update(session=_day(recording))
        if _files_of(self._drafted(_fif(target))):
            raise ConfigError(f"Two recordings would both be {target.basename}. Give each a --run.")
        self._make_room(target)
        # A derivative reaches the raw dataset through the link that its description names.
        link = "bids:raw:" if cleaned else ""
        keys = {"AssociatedEmptyRoom": link + empty_room.as_posix()} if empty_room else {}
        return self._write(recording, target, projectors, keys, progress)

    def add_derivative(
        self, recording: Recording, source: Path, projectors: Projectors, empty_room: Path | None
    ) -> Path:
        """Add what was cleaned from `source`, a run of another dataset, to this dataset's top.

        `empty_room` is a file of that other dataset. Returns the FIF file's path.
        """
        from mne_bids.config import BIDS_VERSION

        target, raw_root = self._derivative(source, recording.stream), root_of(source)
        assert raw_root is not None
        self._make_room(target)
        if not (self._root / "dataset_description.json").exists():
            link = Path(os.path.relpath(raw_root.resolve(), self._root.resolve())).as_posix()
            described = {"BIDSVersion": BIDS_VERSION} | derivative_keys(link)
            write_json(self._draft / "dataset_description.json", described, _INDENT)
            # The folders that hold each run's chain are no part of BIDS.
            (self._draft / ".bidsignore").write_text("*.chain\n", encoding="utf-8")
        keys = {"Sources": [f"bids:raw:{within(raw_root, source)}"]}
        room = (
            {"AssociatedEmptyRoom": f"bids:raw:{within(raw_root, empty_room)}"}
            if empty_room
            else {}
        )
        return self._write(recording, target, projectors, keys | room, lambda _: None)

    def refuse_existing_derivative(self, source: Path, stream: str) -> None:
        """Raise now if `add_derivative` would refuse to replace a file."""
        for file in _files_of(_fif(self._derivative(source, stream))):
            refuse_existing(file, self._overwrite)

    def _derivative(self, source: Path, stream: str) -> "BIDSPath":
        from mne_bids import get_bids_path_from_fname

        named = get_bids_path_from_fname(source.name, check=False, verbose="error")
        changes = {"datatype": "meg", "extension": ".fif", "split": None, "description": stream}
        return named.update(root=self._root, **changes)

    def _make_room(self, target: "BIDSPath") -> None:
        for file in (old := _files_of(_fif(target))):
            refuse_existing(file, self._overwrite)
        self._replaced.update(old)

    def add_empty_room(self, recording: Recording) -> Path:
        """Returns its path within the dataset. One that is already there is not written again."""
        target = _bids_path(self._root, Labels("emptyroom", _day(recording), "noise"))
        runs = count(2)
        while old := _files_of(_fif(target)):
            fif = next((file for file in old if file.suffix == ".fif"), None)
            if fif and _same_samples(recording, fif):
                return fif.relative_to(self._root)
            target.update(run=f"{next(runs):02d}")
        return self._write(recording, target, (), {}, lambda _: None).relative_to(self._root)

    def commit(self) -> None:
        """Move the draft into the dataset, the samples last, and remove what they replace."""
        files = [file for file in self._draft.rglob("*") if file.is_file()]
        with signals_deferred():
            for file in sorted(files, key=lambda file: file.suffix == ".fif"):
                final = self._root / file.relative_to(self._draft)
                final.parent.mkdir(parents=True, exist_ok=True)
                if final.is_file():
                    shutil.copymode(final, file)
                replace(file, final)
                self._replaced.discard(final)
            for file in self._replaced:
                file.unlink(missing_ok=True)

    def _drafted(self, final: Path) -> Path:
        return self._draft / final.relative_to(self._root)

    def _write(
        self,
        recording: Recording,
        target: "BIDSPath",
        projectors: Projectors,
        keys: dict[str, Any],
        progress: Callable[[float], None],
    ) -> Path:
        """Returns the path that the FIF file will have; past 2 GB, that of the first part."""
        fif, top = _fif(target), Path(str(target.root))
        self._drafted(fif).parent.mkdir(parents=True, exist_ok=True)
        parts = save_fif(self._drafted(fif), recording, projectors, progress, for_bids=True)
        with draft_folder(self._draft) as scratch:
            sidecars = sidecars_of(recording, parts[0], target.copy().update(root=scratch))
            self._add_missing(scratch, top)
        self._write_run(fif, sidecars, keys)
        self._write_coordinates(fif, sidecars.coordinates)
        self._add_rows(top / "participants.tsv", [sidecars.participant])
        if target.session:
            subject = f"sub-{target.subject}"
            if (sessions := top / subject / f"{subject}_sessions.tsv").exists():
                self._add_rows(sessions, [{"session_id": f"ses-{target.session}"}])
        self._list_scans(recording, fif, parts)
        return fif.with_name(parts[0].name)

    def _add_missing(self, scratch: Path, top: Path) -> None:
        """Give a new dataset its description and README. Those that exist are the user's."""
        described = read_json(scratch / "dataset_description.json")
        contents = {top: described | derivative_keys(), self._root: described}
        for folder, content in contents.items():
            path = folder / "dataset_description.json"
            if not (path.exists() or self._drafted(path).exists()):
                write_json(self._drafted(path), content, _INDENT)
        for pattern, name in (("README*", "README"), ("participants.*", "participants.json")):
            if not any(top.glob(pattern)):
                shutil.copy(scratch / name, self._drafted(top / name))

    def _write_run(self, fif: Path, sidecars: Sidecars, keys: dict[str, Any]) -> None:
        """The run's own sidecars. They hide nothing that the user has stated for many runs."""

        def own(ending: str) -> Path:
            return self._drafted(fif.with_name(fif.name.removesuffix("meg.fif") + ending))

        def inherited(ending: str) -> dict[str, Any]:
            return merged_json([f for f in applicable(fif, ending) if not self._is_replaced(f)])

        stated = inherited("meg.json")
        description = {
            key: value
            for key, value in (sidecars.description | keys).items()
            if key not in stated or (value != "n/a" and key not in ("TaskName", "Manufacturer"))
        }
        write_json(own("meg.json"), description, _INDENT)
        tables = {"channels.tsv": sidecars.channels}
        if len(sidecars.events) > 1:
            tables["events.tsv"], stated = sidecars.events, inherited("events.json")
            if columns := {k: x for k, x in sidecars.event_columns.items() if k not in stated}:
                write_json(own("events.json"), columns, _INDENT)
        for ending, rows in tables.items():
            own(ending).write_bytes("".join("\t".join(row) + "\n" for row in rows).encode())

    def _is_replaced(self, file: Path) -> bool:
        return any(file.absolute() == old.absolute() for old in self._replaced)

    def _write_coordinates(self, fif: Path, content: dict[str, Any]) -> None:
        """A session's runs share one file. It changes only when its only run is replaced."""
        if not content:
            return
        final = fif.with_name(fif.name.partition("_task-")[0] + "_coordsystem.json")
        draft = self._drafted(final)
        if not (source := draft if draft.exists() else final).exists():
            write_json(draft, content, _INDENT)
            return
        present = read_json(source)
        if all(_same_points(present.get(key), content[key]) for key in _POINTS):
            return
        runs = {
            file for file in fif.parent.glob("*_meg.*") if file.suffix not in (".json", ".chain")
        }
        if runs and runs <= self._replaced and source == final:
            write_json(draft, present | {key: content[key] for key in _POINTS}, _INDENT)
        elif any(content[key] for key in _POINTS):
            log.warning(
                "%s is kept, though this run's landmarks differ. They are in its FIF file; to have "
                "them in a sidecar too, give the run its own --session.",
                final,
            )

    def _list_scans(self, recording: Recording, fif: Path, parts: list[Path]) -> None:
        """The date is that of the file's sample 0, since MNE-BIDS reads it so."""
        import mne

        date = "n/a"
        if recording.start_ns:
            raw = mne.io.read_raw_fif(parts[0], allow_maxshield="yes", verbose="error")
            date_ns = recording.start_ns - round(raw.first_samp / recording.rate * 1e6) * 1000
            date = to_datetime(date_ns).isoformat(timespec="microseconds").replace("+00:00", "Z")
        self._add_rows(
            fif.parent.with_name(fif.name.partition("_task-")[0] + "_scans.tsv"),
            [{"filename": f"meg/{part.name}", "acq_time": date} for part in parts],
            [f"meg/{file.name}" for file in (*_files_of(fif), *parts)],
        )

    def _add_rows(
        self, table: Path, rows: list[dict[str, str]], replacing: list[str] | None = None
    ) -> None:
        with_rows(table, self._drafted(table), rows, replacing or ())


@contextmanager
def open_dataset(root: Path, overwrite: bool = False) -> Generator[Dataset]:
    """Create or extend the dataset at `root`. After a failure it is as it was."""
    if find_spec("mne_bids") is None:
        raise OpmdError("Writing BIDS needs MNE-BIDS: pip install 'opmd[bids]'.")
    if root.is_file():
        raise ConfigError(f"{root} is a file. Name a folder for BIDS, or end the name in .fif.")
    beside = next(folder for folder in (root, *root.resolve().parents) if folder.is_dir())
    with draft_folder(beside) as draft:
        yield (dataset := Dataset(root, draft, overwrite))
        dataset.commit()


def _bids_path(root: Path, labels: Labels) -> "BIDSPath":
    from mne_bids import BIDSPath

    named: dict[str, Any] = vars(labels) | {"run": labels.run and f"{labels.run:02d}"}
    return BIDSPath(**named, root=root, datatype="meg", suffix="meg", extension=".fif")


def _fif(target: "BIDSPath") -> Path:
    return target.directory / target.basename


def _files_of(fif: Path) -> list[Path]:
    """The samples, in any format and all their parts, and the sidecars of this one run."""
    found = (file for file in fif.parent.glob("sub-*") if _OF_A_RUN.fullmatch(file.name))
    return sorted(
        file for file in found if entities(file) == entities(fif) and file.suffix != ".chain"
    )


def _day(recording: Recording) -> str:
    return f"{to_datetime(recording.start_ns or recording.path.stat().st_mtime_ns):%Y%m%d}"


def _same_points(present: Any, points: dict[str, list[float]]) -> bool:
    try:
        return (present or {}).keys() == points.keys() and all(
            np.allclose(present[name], at, atol=1e-5) for name, at in points.items()
        )
    except (AttributeError, TypeError, ValueError):
        return False


def _same_samples(recording: Recording, path: Path) -> bool:
    with open_recording(path) as other:
        if (other.samples, other.layout.names) != (recording.samples, recording.layout.names):
            return False
        pair = (
            either.read(either.first, min(other.samples, 1000)) for either in (recording, other)
        )
        return np.allclose(*pair, rtol=1e-6, atol=0, equal_nan=True)
