"""The names of a recorded run's files."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...core.changes import Model, Recalibration
from .calibration import load_calibration
from .models import load_model


@dataclass(frozen=True)
class RunPaths:
    """The paths of one run: the files in a folder that share a number, as `run-01_*`."""

    folder: Path
    number: int

    @classmethod
    def of(cls, path: Path) -> "RunPaths | None":
        """The run that a stream's `_meg.bin` belongs to, if it is named like one."""
        match = re.fullmatch(r"run-(\d+)_[a-z]+_meg\.bin", path.name)
        return cls(path.parent, int(match[1])) if match else None

    @classmethod
    def beside(cls, cleaned: Path) -> "RunPaths":
        """Where `opmd clean` keeps the chain that made a file."""
        return cls(cleaned.with_name(f"{cleaned.name}.chain"), 1)

    @classmethod
    def claim(cls, folder: Path) -> "RunPaths":
        """Claim the next number. Creating the events file is atomic, so no two callers share it."""
        folder.mkdir(parents=True, exist_ok=True)
        matches = (re.match(r"run-(\d+)_", path.name) for path in folder.iterdir())
        number = max((int(match[1]) for match in matches if match), default=0)
        while True:
            run = cls(folder, number := number + 1)
            with suppress(FileExistsError):
                run.events.touch(exist_ok=False)
                return run

    @property
    def name(self) -> str:
        return f"run-{self.number:02d}"

    def stream(self, name: str) -> Path:
        return self.folder / f"{self.name}_{name}_meg.bin"

    @property
    def events(self) -> Path:
        return self.folder / f"{self.name}_events.tsv"

    @property
    def config(self) -> Path:
        return self.folder / f"{self.name}_config.toml"

    @property
    def calibration(self) -> Path:
        """The one in force at the start."""
        return self.folder / f"{self.name}_calibration.npz"

    @property
    def models(self) -> Path:
        return self.folder / f"{self.name}_models"

    def model(self, sample: int, stage: str) -> Path:
        """Where the live model that took effect at `sample` is kept."""
        return self.models / f"{sample:012d}_{re.sub(r'[^a-z0-9]', '-', stage)}.npz"

    def recalibration(self, sample: int) -> Path:
        """Where the calibration that took effect at `sample` is kept."""
        return self.model(sample, "calibration")

    def changes(self) -> list[Model | Recalibration]:
        """Later calibrations and live models, in the order in which they took effect."""
        changes: list[Model | Recalibration] = []
        for path in self.models.glob("*.npz"):
            if match := re.fullmatch(r"(\d+)_calibration", path.stem):
                changes.append(Recalibration(int(match[1]), load_calibration(path)))
            elif re.match(r"\d+_", path.stem):
                changes.append(load_model(path))
        return sorted(changes, key=lambda change: (change.sample, isinstance(change, Model)))
