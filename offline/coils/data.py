"""The samples that coils are fitted to: one unbroken stretch of raw data."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.block import Array, Block
from ...core.errors import ConfigError, OpmdError
from ...core.events import FORCED_REASONS, Event
from ...core.layout import Layout
from ...core.spans import bad_spans, bad_stretches, segments
from ...formats.readers import open_recording
from ...formats.recording import CHUNK_VALUES, ReadOptions

if TYPE_CHECKING:
    from mne import Info

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CoilData:
    """(channels, samples), which are NaN wherever an operator or a sensor has called them bad.

    What the inspector finds does not count: it may take a strong coil for a fault.
    """

    layout: Layout
    rate: float
    samples: Array
    info: "Info | None" = None
    """Of a file that MNE opened."""

    def limits(self, rows: Array) -> Array:
        return np.array([self.layout.channels[row].limit or np.inf for row in rows])


def require_length(seconds: float, start_s: float = 0.0) -> None:
    if not 0 < seconds < math.inf:
        raise ConfigError(f"--seconds {seconds:g} is no length. Give a number above 0.")
    if not 0 <= start_s < math.inf:
        raise ConfigError(f"--start {start_s:g} is no time. Give 0 or more.")


def from_file(path: Path, options: ReadOptions | None, start_s: float, seconds: float) -> CoilData:
    """The longest unbroken stretch within `seconds` from `start_s`."""
    with open_recording(path, options) as recording:
        if recording.is_cleaned:
            raise OpmdError(f"{path} has been cleaned, which changes the coils' fields. Use raw.")
        rate, length_s = recording.rate, recording.samples / recording.rate
        if start_s >= length_s:
            raise ConfigError(f"{path} is {length_s:.4g} s long. Give an earlier --start.")
        first = recording.first + int(start_s * rate)
        stop = min(recording.stop, first + math.ceil(min(seconds, length_s) * rate))
        first, stop = _longest(recording.events, first, stop, rate)
        if stop - first < 0.99 * recording.samples:
            times = ((sample - recording.first) / rate for sample in (first, stop))
            log.info("Using %.1f to %.1f s of the recording's %.1f s.", *times, length_s)
        data = np.empty((len(recording.layout), stop - first), np.float32)
        size = max(1, CHUNK_VALUES // len(data))
        with np.errstate(over="ignore"):
            for at in range(0, stop - first, size):
                data[:, at : at + size] = recording.read(first + at, min(size, stop - first - at))
    _mask(Block(data, first, events=recording.events), recording.layout, rate)
    return CoilData(recording.layout, rate, data, recording.info)


def from_block(layout: Layout, rate: float, raw: Block) -> CoilData:
    """The longest unbroken stretch of a block that has its events."""
    _mask(raw, layout, rate)
    first, stop = _longest(raw.events, raw.first, raw.stop, rate)
    return CoilData(layout, rate, raw.data[:, first - raw.first : stop - raw.first])


def _longest(events: Iterable[Event], first: int, stop: int, rate: float) -> tuple[int, int]:
    if not (found := segments(events, first, stop, bad_stretches(events, rate))):
        raise OpmdError("All of these samples were lost, or are marked BAD. Run the coils again.")
    return max(found, key=lambda ends: ends[1] - ends[0])


def _mask(raw: Block, layout: Layout, rate: float) -> None:
    forced = [event for event in raw.events if event.fields.get("reason") in FORCED_REASONS]
    spans = [
        (span.channel, span.first, span.stop) for span in bad_spans(forced, raw.first, raw.stop)
    ]
    spans += [(n, s.first, s.stop) for s in bad_stretches(raw.events, rate) for n in s.channels]
    for name, first, stop in spans:
        if name in layout.names and layout.channels[row := layout.index(name)].is_field:
            raw.data[row, max(0, first - raw.first) : max(0, stop - raw.first)] = np.nan
