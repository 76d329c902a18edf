"""The input and output of `opmd tune`."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tomli_w

from ...core.block import Block
from ...core.changes import Calibration
from ...core.errors import ConfigError
from ...core.layout import Layout
from ...dsp.plausibility import warn_if_implausible
from ...dsp.tuning import TuneSettings
from ...formats.readers import open_recording
from ...formats.recording import ReadOptions
from ...pipeline.config.parsing import from_options, parse, validate
from ...pipeline.config.schema import Config
from ..calibration import calibrate_file
from ..reading import InspectedRecording, triggers_of
from .search import Tuning

log = logging.getLogger(__name__)


def settings_from(**given: str | float | None) -> TuneSettings:
    """From options as they were typed, with a pair as "a,b"."""
    return parse(TuneSettings, from_options(given))


def read_evoked(
    path: Path, config: Config, options: ReadOptions, seconds: float
) -> tuple[Layout, float, Block]:
    """The first `seconds` as one block, with its gaps, markers, triggers and bad channels."""
    with open_recording(path, options) as recording:
        warn_if_implausible(recording)
        if recording.is_cleaned:
            raise ConfigError(f"{path} has been cleaned already. Tune on the raw recording.")
        samples = min(recording.samples, math.ceil(min(seconds * recording.rate, 2.0**62)))
        if samples < recording.samples:
            log.info("Using the first %g s. --seconds changes that.", seconds)
        inspected = InspectedRecording(recording, config)
        raw = Block(np.zeros((len(inspected.layout), samples), np.float32), recording.first)
        events = [event for event in recording.events if event.kind in ("gap", "marker")]
        for block in inspected.blocks(stop=raw.stop):
            events += block.events
            raw.data[:, block.first - raw.first : block.stop - raw.first] = block.data
        events += [event for event in triggers_of(recording, config) if event.sample < raw.stop]
        raw.events = tuple(events)
        return inspected.layout, recording.rate, raw


def calibration_for(
    empty: Path | None,
    config: Config,
    options: ReadOptions,
    methods: Sequence[str],
    max_rank: int | None,
    in_force: Calibration | None,
) -> Calibration:
    """From the empty room, the configured calibration, or the daemon's own, in that order."""
    if empty is not None:
        # On a large array a method is fitted only if the chain names it.
        named = config.stages or (("filter", *methods) if len(methods) == 1 else None)
        stages = named and tuple(dict.fromkeys((*named, *methods)))
        deep = config.model_dump(exclude_unset=True)
        deep.setdefault("s3p", {})["rank"] = max_rank or 1
        return calibrate_file(empty, validate(deep | {"stages": stages}, Config), options)
    if found := config.load_calibration() or in_force:
        return found
    raise ConfigError("Tuning needs an empty room. Pass --empty RECORDING, or --calibration.")


def write_choice(path: Path, config: Config, tunings: Sequence[Tuning]) -> None:
    """The configuration as it was given, with the chosen values."""
    given = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for tuning in tunings:
        given.setdefault(tuning.method, {})[tuning.setting] = tuning.choice
    path.write_text(tomli_w.dumps(given), encoding="utf-8")


def plot_curves(path: Path, tunings: Sequence[Tuning]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(4.2 * len(tunings), 3.6), dpi=130, layout="constrained")
    for at, tuning in enumerate(tunings):
        axes, (signal, noise) = figure.add_subplot(1, len(tunings), at + 1), tuning.scores.terms
        axes.plot(tuning.values, signal, "o-", color="#d55e00", label="signal kept, $F_B$")
        axes.plot(tuning.values, noise, "s-", color="#0072b2", label="noise removed, $F_N$")
        axes.plot(tuning.values, tuning.scores.overall, "^-", color="#009e73", label="$F_{all}$")
        axes.axvline(tuning.choice, color="grey", linestyle=":")
        option = tuning.setting
        axes.set(xlabel=option, title=f"{tuning.method}.{option} = {tuning.choice:g}")
        if option == "gamma":
            axes.set_xscale("log")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if at == 0:
            axes.set_ylabel("score, scaled over the candidates")
            axes.legend(frameon=False)
    figure.savefig(path, format="png")
