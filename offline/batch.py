"""Cleaning many recordings into a folder, where one that fails does not stop the others."""

import logging
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..core.changes import Calibration
from ..core.errors import ConfigError, OpmdError, as_opmd_error
from ..dsp.chain.calibration import match_calibration
from ..dsp.framework.stage import Stream
from ..formats.bids.dataset import open_dataset
from ..formats.bids.runs import is_dataset, likely_empty_room, linked_empty_room
from ..formats.bids.sidecars import DERIVATIVES
from ..formats.inputs import note_input
from ..formats.readers import open_recording
from ..formats.recording import ReadOptions
from ..formats.store import sharing
from ..formats.store.drafts import draft_folder
from ..formats.store.run_paths import RunPaths
from ..formats.tables.text import read_json
from ..pipeline.config.schema import Config
from .calibration import calibrate_file, configured_calibration
from .cleaning import CleanedFile, clean_file, followed_run
from .finding import Found, find_recordings
from .forward import chain_projectors

log = logging.getLogger(__name__)

Progress = Callable[[float], None]


class Batch:
    """The recordings that some paths stand for, to be cleaned into one folder.

    `config_for` gives the configuration: that of a recorded run with `follow`, and else for None.
    """

    def __init__(
        self,
        paths: list[Path],
        folder: Path,
        config_for: Callable[[RunPaths | None], Config],
        options: ReadOptions,
        stream: Stream = "clean",
        follow: bool = False,
        overwrite: bool = False,
    ) -> None:
        if folder.is_file() or folder.name.endswith((".fif", "_meg.bin")):
            raise ConfigError(f"Several recordings go into a folder, and {folder} names a file.")
        self._folder, self._config_for, self._options = folder, config_for, options
        self._stream: Stream = stream
        self._follow, self._overwrite = follow, overwrite
        config = config_for(None)
        self.recordings = find_recordings(paths, filter(None, (folder, config.calibration)))
        if not self.recordings:
            raise ConfigError(
                f"There is no raw recording in {', '.join(map(str, paths))}. If its ending is "
                "unusual, name the file itself."
            )
        if len({each.dataset for each in self.recordings if each.dataset}) > 1:
            raise ConfigError("These runs are of several BIDS datasets. Clean one at a time.")
        for each in self.recordings:
            note_input(each.path)
        self._calibration = configured_calibration(config, options)
        self._rooms: dict[Path, Calibration] = {}
        self.failures: dict[Path, str] = {}
        """By recording, why it was not cleaned."""

    def clean(self, found: Found, progress: Progress = lambda _: None) -> CleanedFile | None:
        """Clean one of `recordings`. If that fails, add it to `failures` and return None."""
        try:
            if found.dataset:
                return self._into_derivatives(found.path, found.dataset, progress)
            output = self._folder / f"{found.name}_{self._stream}_raw.fif"
            return self._clean(found.path, output, self._calibration, progress)
        except OSError as error:
            reason = f"{error.filename or found.path}: {error.strerror or error}."
        except Exception as error:
            reason = str(as_opmd_error(error))
        log.error("Error: %s", reason)
        self.failures[found.path] = reason
        return None

    def _clean(
        self, path: Path, output: Path, calibration: Calibration | None, progress: Progress
    ) -> CleanedFile:
        run = followed_run(path) if self._follow else None
        how = self._config_for(run), self._options, self._stream, run, self._overwrite
        return clean_file(path, output, *how, progress, calibration)

    def _into_derivatives(self, path: Path, dataset: Path, progress: Progress) -> CleanedFile:
        top = self._derivatives(dataset)
        with draft_folder(top) as scratch:
            with open_dataset(top, self._overwrite) as derivatives:
                derivatives.refuse_existing_derivative(path, self._stream)
                room = None if self._calibration else self._empty_room(path, dataset)
                calibration = self._rooms[room] if room else self._calibration
                done = self._clean(path, scratch / "cleaned_raw.fif", calibration, progress)
                with open_recording(done.path) as cleaned:
                    projectors = chain_projectors(done.path)
                    final = derivatives.add_derivative(cleaned, path, projectors, room)
            chain = RunPaths.beside(final).folder
            shutil.rmtree(chain, ignore_errors=True)
            sharing.replace(RunPaths.beside(done.path).folder, chain)
        return replace(done, path=final)

    def _derivatives(self, dataset: Path) -> Path:
        """The output folder, unless that is the raw dataset itself."""
        folder = self._folder
        if folder.exists() and folder.samefile(dataset):
            return folder / DERIVATIVES
        described = read_json(folder / "dataset_description.json") if is_dataset(folder) else None
        if described is not None and described.get("DatasetType") != "derivative":
            raise ConfigError(f"{folder} is a raw BIDS dataset. Name another folder with -o.")
        return folder

    def _empty_room(self, path: Path, dataset: Path) -> Path | None:
        """The run's empty room, calibrated. One that its sidecar does not name must suit it."""
        if room := linked_empty_room(path, dataset):
            self._calibrate(room)
        elif room := likely_empty_room(path, dataset):
            with open_recording(path, self._options) as recording:
                try:
                    match_calibration(self._calibrate(room), recording.layout, recording.rate)
                except OpmdError as error:
                    log.warning("Warning: the empty room %s is not used. %s", room.name, error)
                    return None
        log.info("Empty room: %s.", room.name if room else "none in the dataset is this run's")
        return room

    def _calibrate(self, room: Path) -> Calibration:
        if room not in self._rooms:
            # Runs of a session follow each other, and a calibration can be large.
            self._rooms = {room: calibrate_file(room, self._config_for(None), self._options)}
        return self._rooms[room]
