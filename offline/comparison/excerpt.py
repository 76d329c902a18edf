"""The part of a recording on which methods are compared, and the form in which it is scored."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ...core.block import Array, Block, with_events
from ...core.changes import Mask
from ...core.errors import ConfigError, OpmdError
from ...core.events import Event
from ...core.layout import Layout
from ...core.spans import bad_channels, bad_stretches, is_join
from ...dsp.metrics import BAND_HZ, SETTLING_S
from ...dsp.numerics.spectra import Band
from ...dsp.triggers import classify_lines
from ...formats.recording import Recording
from ...pipeline.config.schema import Config
from ...pipeline.inspection import RawInspection
from ..reading import triggers_of

MIN_S, DEFAULT_S = 20.0, 120.0
"""The least that can be compared, and how much is by default."""
MIN_TRIALS = 10
_MIN_SCORED_S, _MIN_RATE_HZ = 8.0, 90.0
# Outputs are scored at this rate or a little above, which holds the band with room to spare.
_SCORED_RATE_HZ = 330.0
# The share of a short excerpt that is left for the learners to settle.
_SETTLING_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Excerpt:
    """An unbroken piece of the raw stream. It is inspected once, so all methods share its masks."""

    layout: Layout
    rate: float
    raw: Block
    masks: list[Mask]
    start_s: float
    """From the start of the recording."""
    band_hz: Band
    rows: Array
    """The primaries that are scored."""
    unmarked: Array
    """(samples,) of bool: false where the file marks the data as bad."""
    onsets: Array
    """Of the most frequent trigger or marker, in samples from the start of the excerpt."""
    onset_name: str

    @property
    def seconds(self) -> float:
        return self.raw.samples / self.rate

    @property
    def settling_s(self) -> float:
        return min(SETTLING_S, _SETTLING_SHARE * self.seconds)

    @property
    def decimation(self) -> int:
        return max(1, int(self.rate // _SCORED_RATE_HZ))

    @property
    def scored_rate(self) -> float:
        return self.rate / self.decimation

    @cached_property
    def scored(self) -> Array:
        """(decimated samples,) of bool: settled, not marked, and clear of the end."""
        scored = self.unmarked[:: self.decimation].copy()
        scored[: round(self.settling_s * self.scored_rate)] = False
        scored[-round(self.scored_rate) :] = False
        return scored

    def shortened(self, seconds: float) -> "Excerpt":
        """Its start: about so many seconds, and as many more as the file marks bad in them."""
        settled = round(SETTLING_S * self.rate)
        wanted = (seconds - SETTLING_S) * self.rate
        samples = settled + int(np.searchsorted(np.cumsum(self.unmarked[settled:]), wanted))
        if samples >= self.raw.samples - self.rate:
            return self
        samples = max(samples, math.ceil(SETTLING_S / _SETTLING_SHARE * self.rate))
        raw = Block(self.raw.data[:, :samples], self.raw.first)
        return replace(self, raw=raw, unmarked=self.unmarked[:samples])

    def decimated(self, data: Array) -> Array:
        if self.decimation == 1:
            return data
        # The window's ripple would otherwise let through a thousandth of what folds down.
        return scipy.signal.resample_poly(data, 1, self.decimation, axis=1, window=("kaiser", 8))

    def band_passed(self, data: Array, band_hz: Band | None = None) -> Array:
        """Decimated (rows, samples) within a band, by default the scored one, with zero phase."""
        edges = band_hz or self.band_hz
        sections = scipy.signal.butter(4, edges, "bandpass", fs=self.scored_rate, output="sos")
        return scipy.signal.sosfiltfilt(sections, data)


def read_excerpt(recording: Recording, config: Config, seconds: float) -> Excerpt:
    """Up to `seconds` of the longest unbroken segment, where that has the most trials."""
    rate, path = recording.rate, recording.path
    if not MIN_S <= seconds < math.inf:
        raise ConfigError(
            f"A comparison needs {MIN_S:g} s or more. Raise --seconds from {seconds:g}."
        )
    if recording.is_cleaned:
        raise OpmdError(f"{path} has been cleaned already. Compare on the raw recording.")
    start, end = max(recording.segments(), key=lambda ends: ends[1] - ends[0], default=(0, 0))
    if (end - start) / rate < 0.99 * MIN_S:
        piece = "" if end - start == recording.samples else " in one piece"
        raise OpmdError(
            f"{path} has {(end - start) / rate:.3g} s{piece}. A comparison needs {MIN_S:g} s, and "
            "is steadier from 60 s on. Choose a longer recording."
        )
    low_hz, high_hz = recording.band
    band_hz = max(BAND_HZ[0], low_hz), min(BAND_HZ[1], 0.4 * rate, high_hz)
    if rate < _MIN_RATE_HZ or band_hz[1] < 4 * band_hz[0]:
        raise OpmdError(
            f"{path} holds only {band_hz[0]:g}-{band_hz[1]:g} Hz, at {rate:g} samples a second. "
            "Compare on data that have not been filtered or resampled."
        )
    name, onsets = _stimuli(recording, config)
    samples = min(end - start, round(seconds * rate))
    first = _with_most_trials(onsets, range(start, end - samples + 1, round(rate)), samples, rate)
    layout, raw, masks, events = _inspected(recording, config, first, samples)
    unmarked = np.ones(samples, bool)
    for stretch in (s for s in bad_stretches(recording.events, rate) if not s.channels):
        unmarked[max(0, stretch.first - first) : max(0, stretch.stop - first)] = False
    bad = bad_channels([*recording.events, *events], first, first + samples)
    rows = np.array([row for row in layout.rows("primary") if layout.names[row] not in bad], int)
    # A planar gradiometer's numbers cannot be pooled with a magnetometer's.
    rows = rows[np.array([layout.channels[row].unit == "T" for row in rows], bool)]
    if not len(rows):
        raise OpmdError(f"{path} has no good magnetometer on the head. See `opmd report`.")
    start_s, onsets = (first - recording.first) / rate, onsets - first
    excerpt = Excerpt(layout, rate, raw, masks, start_s, band_hz, rows, unmarked, onsets, name)
    if excerpt.scored.sum() < _MIN_SCORED_S * excerpt.scored_rate:
        raise OpmdError(
            f"{path} is marked BAD for most of {start_s:.0f}-{start_s + excerpt.seconds:.0f} s. A "
            f"comparison needs {_MIN_SCORED_S:g} s of unmarked data after its first "
            f"{excerpt.settling_s:.0f}. Raise --seconds, or choose another recording."
        )
    return excerpt


def _stimuli(recording: Recording, config: Config) -> tuple[str, Array]:
    """The name and the samples of the most frequent trigger; with too few, of a marker."""
    triggers: dict[str, list[int]] = defaultdict(list)
    markers: dict[str, list[int]] = defaultdict(list)
    for event in triggers_of(recording, config):
        name = f"{event.fields.get('channel')}, code {event.fields.get('code')}"
        triggers[name].append(event.sample)
    for event in recording.events:
        text = str(event.fields.get("text"))
        if event.kind == "marker" and not (is_join(event) or text.upper().startswith("BAD")):
            markers[text].append(event.sample)
    for found in (triggers, markers):
        name = max(found, key=lambda name: len(found[name]), default="")
        if len(found[name]) >= MIN_TRIALS:
            return name, np.unique(found[name])
    return "", np.zeros(0, int)


def _with_most_trials(onsets: Array, starts: range, samples: int, rate: float) -> int:
    firsts = np.array(starts)
    settled = firsts + min(SETTLING_S * rate, _SETTLING_SHARE * samples)
    counts = np.searchsorted(onsets, firsts + samples) - np.searchsorted(onsets, settled)
    return int(firsts[(counts >= 0.9 * counts.max()).argmax()])


def _inspected(
    recording: Recording, config: Config, first: int, samples: int
) -> tuple[Layout, Block, list[Mask], list[Event]]:
    aligned = recording.blocks() if config.pose.optitrack else ()
    lines = classify_lines(recording.layout, aligned)
    inspection = RawInspection(
        config, recording.layout, recording.rate, recording.opening(), lines=lines
    )
    raw = Block(np.zeros((len(inspection.layout), samples), np.float32), first)
    # A head's track is timed from the start of the file.
    has_track = len(inspection.layout) > len(recording.layout)
    size = round(recording.rate)
    starts = [*range(recording.first, first, size)] * has_track + [*range(first, raw.stop, size)]
    blocks = (
        Block(recording.read(at, stop - at), at)
        for at, stop in zip(starts, [*starts[1:], raw.stop], strict=True)
    )
    masks: list[Mask] = []
    events: list[Event] = []
    for block in with_events(
        blocks, (e for e in recording.events if e.kind in ("channel", "marker"))
    ):
        with np.errstate(over="ignore"):
            found = inspection.inspect(block)
        masks, events = masks + found[0], events + found[1]
        if block.first >= first:
            raw.data[:, block.first - first : block.stop - first] = block.data
    return inspection.layout, raw, masks, events
