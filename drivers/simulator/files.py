"""The files of `opmd simulate`: a recording, and its ground truth beside it."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...core.block import Block
from ...core.errors import ConfigError
from ...core.events import Event
from ...formats.mne.write import save_layout_fif
from ...formats.store.output import staged
from ...formats.tables.coils import write_coils
from ...formats.tables.points import write_points
from ...formats.writers import check_output_name, open_writer
from .settings import SimulatorSettings
from .simulation import Simulation

_TRUTH = ("brain", "interference", "noise")
_ENDING = r"(_meg\.bin|([_-]raw|_meg)?\.fif)$"
_MAX_SECONDS = 86_400


def write_simulation(
    settings: SimulatorSettings,
    seconds: float,
    path: Path,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> dict[str, Path]:
    """Return the files by part: `data`, then `brain`, `interference` and `noise`.

    With coils or misplaced sensors there is the true `geometry` too. Head coils bring their
    digitised `points`, and the HALO its `coils`.
    """
    check_output_name(path)
    simulation = Simulation(settings)
    rate = simulation.rate
    if not 1 / rate <= seconds <= _MAX_SECONDS:
        raise ConfigError(f"--seconds must be between {1 / rate:g} and {_MAX_SECONDS}.")
    samples = round(seconds * rate)
    outages = [
        (round(span.start_s * rate), round(min(span.end_s, seconds) * rate))
        for span in settings.device_loss
        if span.start_s < seconds
    ]
    paths = {"data": path} | {part: _beside(path, part) for part in _TRUTH}
    options: dict = {"line_hz": settings.mains_hz, "details": {"source": settings.details}}
    with ExitStack() as files:
        writers, extras = {}, {}
        stem = re.sub(_ENDING, "", path.name)
        if settings.coils or settings.misplaced_mm or settings.misplaced_deg:
            extras["geometry"] = path.with_name(f"{stem}_geometry.fif")
            draft = files.enter_context(staged(extras["geometry"], overwrite))
            save_layout_fif(draft, simulation.true_layout(), rate, None)
        if simulation.head_coils:
            extras["points"] = path.with_name(f"{stem}_points.tsv")
            draft = files.enter_context(staged(extras["points"], overwrite))
            write_points(draft, simulation.head_coils.digitised)
        if simulation.halo:
            extras["coils"] = path.with_name(f"{stem}_coils.tsv")
            write_coils(
                files.enter_context(staged(extras["coils"], overwrite)), simulation.halo.listed
            )
        for part, file in paths.items():
            opened = open_writer(file, simulation.layout, rate, overwrite=overwrite, **options)
            writers[part] = files.enter_context(opened)
        writers["data"].add_events(
            Event(first, "gap", {"samples": stop - first, "reason": "simulated device loss"})
            for first, stop in outages
        )
        while (first := simulation.position) < samples:
            parts = simulation.next(min(round(rate), samples - first))
            for lost, resumed in outages:
                parts.data[:, slice(*np.clip([lost - first, resumed - first], 0, None))] = 0
            for part, writer in writers.items():
                writer.write(Block(getattr(parts, part), first))
            progress(simulation.position / samples)
    return paths | extras


def _beside(path: Path, part: str) -> Path:
    """The ending stays last, since readers go by it."""
    return path.with_name(re.sub(_ENDING, rf"_{part}\1", path.name))
