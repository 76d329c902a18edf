"""Calibration from an empty-room recording."""

import logging
import math
import time
from collections.abc import Callable
from pathlib import Path

from ..core.changes import Calibration
from ..core.errors import ConfigError, OpmdError
from ..dsp.plausibility import warn_if_implausible
from ..formats.readers import open_recording
from ..formats.recording import ReadOptions, Recording
from ..pipeline.config.schema import Config, chain_spec_for
from ..pipeline.empty_room import COLLECTED_BLOCK_S, EmptyRoomCollector
from ..pipeline.pose import PoseSettings
from .reading import InspectedRecording

log = logging.getLogger(__name__)

DEFAULT_MAX_S = 120.0


def calibrate_file(
    path: Path,
    config: Config,
    options: ReadOptions | None = None,
    seconds: float | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """Fit to the best unbroken segment within the first `seconds` of an empty room."""
    if seconds is not None and not 0 < seconds < math.inf:
        raise ConfigError(f"--seconds {seconds:g} is no length. Give a number above 0.")
    with open_recording(path, options) as recording:
        warn_if_implausible(recording)
        rate, length_s = recording.rate, recording.samples / recording.rate
        if seconds and seconds > 1.01 * length_s:
            log.warning("Warning: %s is only %.1f s long. All of it is used.", path, length_s)
        if recording.is_cleaned:
            raise OpmdError(f"{path} has been cleaned, so the room is gone from it. Use raw.")
        # An empty room has no head to track.
        raw = InspectedRecording(recording, config.model_copy(update={"pose": PoseSettings()}))
        collector = EmptyRoomCollector(chain_spec_for(config, recording.layout, rate))
        stop = _stop_after(recording, math.ceil((seconds or DEFAULT_MAX_S) * rate))
        for block in raw.blocks(math.ceil(COLLECTED_BLOCK_S * rate), stop):
            collector.add(block)
            # Fitting takes about as long again as reading.
            progress(0.5 * (block.first - recording.first) / (stop - recording.first))
        calibration, first = collector.fit(time.time_ns())
    if calibration.seconds < 0.99 * length_s:
        start_s = (first - recording.first) / rate
        stop_s = start_s + calibration.seconds
        log.info("Used %.1f to %.1f s of the recording's %.1f s.", start_s, stop_s, length_s)
    return calibration


def _stop_after(recording: Recording, samples: int) -> int:
    """The index that follows so many samples, not counting gaps."""
    for first, stop in recording.segments():
        if samples <= stop - first:
            return first + samples
        samples -= stop - first
    return recording.stop
