"""Cleaning a recording, and writing the result to a new file."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..core.block import Block
from ..core.changes import Calibration, Model, Recalibration
from ..core.errors import ConfigError, OpmdError
from ..core.events import Event
from ..dsp.chain.chain import Chain
from ..dsp.framework.stage import Stream
from ..dsp.plausibility import warn_if_implausible
from ..dsp.stages.fsssc import version1
from ..dsp.stages.fsssc.stage import Fsssc
from ..dsp.stages.registry import STAGES
from ..dsp.triggers import classify_lines
from ..formats.inputs import note_input, protecting_inputs
from ..formats.readers import open_recording
from ..formats.recording import ReadOptions, Recording
from ..formats.store.output import refuse_existing
from ..formats.store.run_paths import RunPaths
from ..formats.writers import Writer, check_output_name, open_writer_like
from ..pipeline.chain_status import ChainStatus
from ..pipeline.config.schema import Config, load_config
from ..pipeline.describe import describe_chains, describe_events, how_to_name_references
from ..pipeline.runner import OnChange, RecordedChanges, Runner
from .calibration import configured_calibration
from .provenance import (
    chain_folder,
    cleaned_details,
    fixed_projections,
    has_first_fsssc,
    listed_bad,
    store,
)
from .reading import keeps_own_triggers, source_blocks, warn_of_doubts

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CleanedFile:
    """A summary of the file that `clean_file` wrote."""

    path: Path
    seconds: float
    channels: int
    events: tuple[Event, ...]

    def lines(self) -> Iterator[str]:
        yield f"Wrote {self.path}: {self.seconds:.1f} s of {self.channels} channels."
        yield from describe_events(self.events)


def followed_run(path: Path) -> RunPaths:
    if not (run := RunPaths.of(path)) or not run.config.exists():
        raise ConfigError(
            f"--follow needs a run that `opmd record` made, with its run-NN_config.toml beside "
            f"{path}. Without one, give --config and --calibration."
        )
    return run


class Cleaning:
    """One pass of a recording through the chain: take `blocks`, then call `finish`.

    With `follow`, calibrations and models take effect where they did in that run.
    """

    def __init__(
        self,
        recording: Recording,
        config: Config,
        calibration: Calibration | None,
        stream: Stream = "clean",
        follow: RunPaths | None = None,
    ) -> None:
        warn_if_implausible(recording)
        self._recording, self._config, self._follows = recording, config, follow is not None
        runner_with = partial(
            Runner,
            config,
            recording.layout,
            recording.rate,
            stream,
            calibration,
            recording.opening(),
            lines=classify_lines(recording.layout, recording.blocks()),
        )
        self._runner = runner = runner_with(follow and _recorded_changes(follow, recording, config))
        self.chain = chain = runner.chain
        if not keeps_own_triggers(recording, config):
            warn_of_doubts(runner.inspection.triggers)
        _log_plan(recording, chain, stream)
        self._told = _notes(chain)
        self.header = replace(
            recording,
            line_hz=config.line_hz or recording.line_hz,
            details=cleaned_details(recording, chain, stream),
        )
        """The recording, described as the cleaned one is to be."""
        self._ahead = None
        if stream == "clean" and not (follow or calibration) and runner.learns(Fsssc.name):
            self._ahead = _model_for_the_start(runner_with(), recording)
        if self._ahead:
            chain.schedule(self._ahead)

    def blocks(self, on_change: OnChange, exact_codes: bool) -> Iterator[Block]:
        """The cleaned samples. With `exact_codes` they are in double precision."""
        for block in self._runner.run(source_blocks(self._recording), on_change):
            yield _with_codes(block, self._recording, self.chain) if exact_codes else block

    def finish(self, writer: Writer) -> None:
        """Give the writer the events and the projections, and log what was found on the way."""
        recording, chain, found = self._recording, self.chain, self._runner.events
        writer.pad(recording.stop)
        writer.add_events(_merged(recording, found, self._config))
        writer.add_projectors(fixed_projections(chain, listed_bad(recording, chain, found)))
        live = [e for e in found if not (self._ahead and e.sample == self._ahead.sample)]
        if not self._follows and (sample := _departure(recording, live, self._config)) is not None:
            log.warning(
                "Warning: from %.1f s on this differs from the live streams, whose models or "
                "calibrations took effect at other samples. Pass --follow to use theirs.",
                (sample - recording.first) / recording.rate,
            )
        for note in (line for line in _notes(chain) if line not in self._told):
            log.warning("Warning: %s", note)
        if (pose := self._runner.inspection.pose) and (warning := pose.warning()):
            log.warning("Warning: %s", warning)


@protecting_inputs()
def clean_file(
    path: Path,
    output: Path,
    config: Config,
    options: ReadOptions | None = None,
    stream: Stream = "clean",
    follow: RunPaths | None = None,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda _: None,
    calibration: Calibration | None = None,
) -> CleanedFile:
    """Clean a recording into `output`, and keep the chain in a folder beside it.

    A `calibration` stands in for the configured one.
    """
    check_output_name(output)
    note_input(path)
    refuse_existing(output, overwrite)
    calibration = calibration or configured_calibration(config, options)
    with open_recording(path, options) as recording:
        cleaning = Cleaning(recording, config, calibration, stream, follow)
        layout = cleaning.chain.layout
        with (
            chain_folder(output, config, calibration) as beside,
            open_writer_like(cleaning.header, output, overwrite, layout) as writer,
        ):
            for block in cleaning.blocks(partial(store, beside), writer.is_double):
                writer.write(block)
                progress((block.stop - recording.first) / recording.samples)
            cleaning.finish(writer)
        return CleanedFile(output, recording.samples / recording.rate, len(layout), writer.events())


def _model_for_the_start(scout: Runner, recording: Recording) -> Model | None:
    """FSSSC's first live model, learnt ahead by an unused runner, and dated the first sample."""
    if model := scout.first_model(source_blocks(recording), Fsssc.name):
        return replace(model, sample=recording.first, due=recording.first)
    log.warning(
        "Warning: fsssc removes nothing from %s. With no empty room it learns from 4 s or more of "
        "good data in one piece, and found none. Pass an empty room with --calibration.",
        recording.path,
    )
    return None


def _with_codes(block: Block, recording: Recording, chain: Chain) -> Block:
    """The block with the recording's own trigger and auxiliary values, which the chain rounds."""
    rows, data = recording.layout.rows("trigger", "aux"), block.data.astype(float)
    among = [chain.layout.index(recording.layout.names[row]) for row in rows]
    data[among] = recording.read(block.first, block.samples)[rows]
    return replace(block, data=data)


def _recorded_changes(run: RunPaths, recording: Recording, config: Config) -> RecordedChanges:
    # The stored models repeat a run exactly, but only a chain with the same settings can use them.
    has_models = _same_chain(config, load_config(run=run))
    if _ran_first_fsssc(run):
        has_models = False
        log.warning(
            "Warning: an earlier version of fsssc cleaned this run. Today's learns its own "
            "models, so the output differs throughout from the recorded clean and fast streams."
        )
    events, stored = [e for e in recording.events if e.kind == "model"], run.changes()
    if missing := {event.sample for event in events} - {change.sample for change in stored}:
        log.warning(
            "Warning: %s lacks the change at sample %d, so the output differs from the run.",
            run.models,
            min(missing),
        )
    return RecordedChanges(
        [change for change in stored if has_models or isinstance(change, Recalibration)],
        has_models,
        {(e.fields["stage"], e.fields["due"]): e.sample for e in events if e.fields.get("late")},
    )


def _ran_first_fsssc(run: RunPaths) -> bool:
    for path in filter(Path.exists, map(run.stream, ("clean", "fast"))):
        with suppress(OpmdError), open_recording(path) as cleaned:
            return has_first_fsssc(cleaned)
    return any(isinstance(c, Model) and version1.is_model(c.arrays) for c in run.changes())


def _log_plan(recording: Recording, chain: Chain, stream: Stream) -> None:
    if not chain.calibration and (run := RunPaths.of(recording.path)) and run.calibration.exists():
        log.info("The run's own calibration is not used. Pass --follow, or --calibration.")
    if recording.is_cleaned:
        log.warning("Warning: %s has been cleaned already. Start from raw.", recording.path)
    status = ChainStatus.of(chain, components=False)
    for line in (
        *describe_chains({stream: status}, recording.rate),
        *how_to_name_references(status),
    ):
        log.info("%s", line)
    if status.warning:
        log.warning("Warning: %s", status.warning)


def _notes(chain: Chain) -> list[str]:
    """The stages' remarks. Some come only with what they learn from the data."""
    return [f"{stage.name}: {note}" for stage in chain.stages for note in stage.status().notes]


def _departure(recording: Recording, found: list[Event], config: Config) -> int | None:
    """The first sample at which this chain and the same one in a recorded run changed unalike.

    A late model need not be among the run's events: it may have come after the recording's end.
    """
    run = RunPaths.of(recording.path)
    try:
        if not run or not _same_chain(config, load_config(run=run)):
            return None
    except OpmdError:
        return None
    live, offline = (
        {(event.sample, event.fields.get("stage")) for event in events if event.kind == "model"}
        for events in (recording.events, found)
    )
    return min((sample for sample, _ in live ^ offline if sample < recording.stop), default=None)


def _same_chain(one: Config, other: Config) -> bool:
    keys = {"stages", "head", "health", *STAGES}
    return one.model_dump(include=keys) == other.model_dump(include=keys)


def _merged(recording: Recording, found: list[Event], config: Config) -> list[Event]:
    """The recording's events, with those that cleaning finds anew in place of their like."""
    retrigger = not keeps_own_triggers(recording, config)
    renewed = {"channel", "model", "burst", "repair", *(["trigger"] if retrigger else [])}
    kept = [event for event in recording.events if event.kind not in renewed]
    return kept + [event for event in found if event.kind in renewed]
