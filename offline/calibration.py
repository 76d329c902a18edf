"""Calibration from an empty-room recording."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from ..core.block import Block, with_events
from ..core.changes import Calibration
from ..core.errors import ConfigError, OpmdError
from ..core.layout import Layout
from ..core.spans import BadStretch, bad_stretches
from ..dsp.health.subject import signs_in_labels, subject_warning
from ..dsp.plausibility import warn_if_implausible
from ..formats.readers import open_recording
from ..formats.recording import ReadOptions, Recording
from ..pipeline.config.schema import Config, chain_spec_for
from ..pipeline.empty_room import COLLECTED_BLOCK_S, EmptyRoomCollector
from ..pipeline.pose import PoseSettings
from .reading import InspectedRecording, triggers_of

log = logging.getLogger(__name__)

DEFAULT_MAX_S = 120.0


def calibrate_file(
    path: Path,
    config: Config,
    options: ReadOptions | None = None,
    seconds: float | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """`calibrate_recording` for a file."""
    with open_recording(path, options) as recording:
        return calibrate_recording(recording, config, seconds, progress)


def configured_calibration(
    config: Config, options: ReadOptions | None = None
) -> Calibration | None:
    """The configured calibration: read from its file, or fitted if that is a recording."""
    path = config.calibration
    if path is None or not path.exists() or _is_archive(path):
        return config.load_calibration()
    calibration = calibrate_file(path, config, options)
    log.info("Calibrated from %.1f s of %s.", calibration.seconds, path.name)
    return calibration


def _is_archive(path: Path) -> bool:
    if path.suffix.lower() == ".npz" or path.is_dir():
        return not path.is_dir()
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def calibrate_recording(
    recording: Recording,
    config: Config,
    seconds: float | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """Fit to the best unbroken segment within the first `seconds` of an empty room.

    What the file marks as bad is left out, and does not count towards `seconds`.
    """
    if seconds is not None and not 0 < seconds < math.inf:
        raise ConfigError(f"--seconds {seconds:g} is no length. Give a number above 0.")
    path = recording.path
    warn_if_implausible(recording)
    rate, length_s = recording.rate, recording.samples / recording.rate
    if seconds and seconds > 1.01 * length_s:
        log.warning("Warning: %s is only %.1f s long. All of it is used.", path, length_s)
    if recording.is_cleaned:
        raise OpmdError(f"{path} has been cleaned, so the room is gone from it. Use raw.")
    # An empty room has no head to track.
    raw = InspectedRecording(recording, config.model_copy(update={"pose": PoseSettings()}))
    collector = EmptyRoomCollector(chain_spec_for(config, recording.layout, rate))
    usable = _first_usable(recording, math.ceil((seconds or DEFAULT_MAX_S) * rate))
    stop = usable[-1][1] if usable else recording.first
    stretches = bad_stretches(recording.events, rate)
    blocks = raw.blocks(math.ceil(COLLECTED_BLOCK_S * rate), stop)
    signs = signs_in_labels(recording.details, recording.events)
    triggers = [event for event in triggers_of(recording, config) if event.sample < stop]
    for block in with_events(blocks, triggers):
        for part in _parts_within(block, usable):
            collector.add(_with_marked_bad(part, stretches, raw.layout))
        # Fitting takes about as long again as reading.
        progress(0.5 * (block.first - recording.first) / (stop - recording.first))
    try:
        calibration, first = collector.fit(time.time_ns())
    except OpmdError as error:
        longest = max((end - start for start, end in usable), default=0)
        if recording.usable_segments() == [(recording.first, recording.stop)]:
            raise
        raise OpmdError(
            f"{error} Between its gaps, joins and stretches marked BAD, {path} has at most "
            f"{longest / rate:.1f} s in one piece."
        ) from error
    if signs := [*collector.signs(), *signs]:
        log.warning(
            "Warning: %s Use a recording of the room with nobody in it.", subject_warning(signs)
        )
    if calibration.seconds < 0.99 * length_s:
        start_s = (first - recording.first) / rate
        stop_s = start_s + calibration.seconds
        log.info("Used %.1f to %.1f s of the recording's %.1f s.", start_s, stop_s, length_s)
    return calibration


def _first_usable(recording: Recording, samples: int) -> list[tuple[int, int]]:
    """(first, stop) of the segments that hold the first so many usable samples."""
    chosen: list[tuple[int, int]] = []
    for first, stop in recording.usable_segments():
        # The collector parts its segments where the index skips, which at a join it does not.
        first += bool(chosen) and chosen[-1][1] == first
        if samples > 0:
            chosen.append((first, min(stop, first + samples)))
        samples -= stop - first
    return chosen


def _parts_within(block: Block, spans: Iterable[tuple[int, int]]) -> Iterator[Block]:
    for first, stop in spans:
        if first < block.stop and stop > block.first:
            head, _ = block.split(min(stop, block.stop))
            within = tuple(event for event in block.events if first <= event.sample < stop)
            yield replace(head.split(max(first, block.first))[1], events=within)


def _with_marked_bad(block: Block, stretches: Iterable[BadStretch], layout: Layout) -> Block:
    """The block, with the channels that a marker calls bad within it among its bad rows."""
    within = (s for s in stretches if s.first < block.stop and s.stop > block.first)
    marked = {layout.index(name) for s in within for name in s.channels if name in layout.names}
    return replace(block, bad=tuple(sorted({*block.bad, *marked})))
