"""The provenance of a cleaned file: what is kept beside it, so that its chain can be rebuilt."""

import dataclasses
import shutil
from collections.abc import Generator, Iterable, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.block import Array, Bad
from ..core.changes import Calibration, Model, Recalibration
from ..core.errors import OpmdError
from ..core.events import Event
from ..core.signals import signals_deferred
from ..core.spans import bad_channels
from ..dsp.chain.chain import Chain
from ..dsp.framework.projector import Projector
from ..dsp.framework.stage import Stream
from ..formats.recording import Recording
from ..formats.store.calibration import calibration_to_bytes
from ..formats.store.drafts import draft_folder
from ..formats.store.models import model_to_bytes
from ..formats.store.run_paths import RunPaths
from ..formats.store.sharing import replace
from ..pipeline.config.schema import Config, load_config


@dataclasses.dataclass(frozen=True, eq=False)
class Provenance:
    """All that it takes to rebuild the chain that made a cleaned recording."""

    recording: Recording
    """The cleaned one. Its samples cannot be read."""
    config: Config
    calibration: Calibration | None
    changes: Sequence[Model | Recalibration]

    @classmethod
    def stored_with(cls, recording: Recording) -> "Provenance | None":
        if not recording.is_cleaned or not (run := run_of(recording.path)):
            return None
        config = load_config(run=run)
        return cls(recording, config, config.load_calibration(), run.changes())

    def __deepcopy__(self, memo: object) -> "Provenance":
        # It never changes, and its models may be as large as the samples.
        return self


def run_of(path: Path) -> RunPaths | None:
    """The files that `opmd clean` or the recorder stored with this recording."""
    runs = (RunPaths.beside(path), RunPaths.of(path))
    return next((run for run in runs if run and run.config.exists()), None)


@contextmanager
def chain_folder(
    cleaned: Path, config: Config, calibration: Calibration | None
) -> Generator[RunPaths]:
    """A run to store changes in. It becomes the folder `cleaned`.chain if all goes well."""
    final = RunPaths.beside(cleaned)
    if final.folder.exists() and not final.config.exists():
        raise OpmdError(f"{final.folder} is in the way. Move it, or choose another name.")
    with draft_folder(cleaned.parent) as hidden:
        draft = RunPaths(hidden / "chain", final.number)
        draft.models.mkdir(parents=True)
        draft.config.write_text(config.to_toml(), encoding="utf-8")
        if calibration:
            draft.calibration.write_bytes(calibration_to_bytes(calibration))
        yield draft
        with signals_deferred():
            shutil.rmtree(final.folder, ignore_errors=True)
            replace(draft.folder, final.folder)


def store(run: RunPaths, change: Model | Recalibration) -> None:
    if isinstance(change, Model):
        run.model(change.sample, change.stage).write_bytes(model_to_bytes(change))
    else:
        run.recalibration(change.sample).write_bytes(calibration_to_bytes(change.calibration))


def cleaned_details(recording: Recording, chain: Chain, stream: Stream) -> dict[str, Any]:
    """The details of what `chain` makes of the recording. They also tell of earlier filters."""
    details = {
        **recording.details,
        **recording.band.as_details(),
        "Stream": stream,
        "Chain": chain.describe(),
        "CleanedFrom": recording.path.name,
        "Delay": chain.delay / recording.rate,
    }
    if (earlier := recording.software_filters) or "SoftwareFilters" in details:
        now = dataclasses.replace(recording, details=details).stages
        for name in now.keys() & earlier.keys():
            earlier[f"{name}, before {recording.path.name}"] = earlier.pop(name)
        details["SoftwareFilters"] = earlier | now or "n/a"
    return details


def has_first_fsssc(recording: Recording) -> bool:
    """Whether version 1 of `fsssc` cleaned it. That wrote no version into the description."""
    stages = recording.details.get("Chain") or ()
    return any(stage["name"] == "fsssc" and "version" not in stage for stage in stages)


def listed_bad(recording: Recording, chain: Chain, events: Iterable[Event]) -> Bad:
    """The rows that a cleaned file with these events lists as bad throughout."""
    names = bad_channels(events, recording.first, recording.stop)
    return tuple(sorted(map(chain.layout.index, names)))


def fixed_projections(chain: Chain, bad: Bad) -> list[tuple[str, Array]]:
    """By stage, the (vectors, field channels) that the chain projects out at every frequency."""
    return [
        (stage.name, factors.right)
        for stage in chain.stages
        if isinstance(stage, Projector)
        and (factors := stage.factors(bad))
        and factors.replaced is None
        and np.array_equal(factors.left.T, factors.right)
    ]
