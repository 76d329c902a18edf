"""A recording of any format, read in SI units by sample index."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat, field_validator

from ..core.block import Array, Block
from ..core.errors import OpmdError
from ..core.events import Event
from ..core.layout import Layout
from ..core.settings import Settings
from ..core.spans import bad_stretches, segments
from .limits import MAX_RATE_HZ, MIN_RATE_HZ
from .tables.bands import PassBand

if TYPE_CHECKING:
    from mne import Info

# Values read from a file at once: 2 MB, which stays in the cache while it is transposed.
CHUNK_VALUES = 1 << 18


class ReadOptions(Settings):
    """Options for `open_recording`: what a file does not state, or states wrongly.

    Parameters
    ----------
    rate : float, optional
        The true sampling rate in Hz. It wins over the file's.
    unit : {"T", "nT", "pT", "fT", "V"}, optional
        The unit in which the field is stored. It is never guessed.
    volts_per_nt : float, optional
        The sensors' gain, for a field stored in volts. The default is the file's own, or else
        QuSpin's 2.7.
    layout : path-like, optional
        A table or a FIF file with the sensors' positions.
    references : sequence of str, or str, optional
        The reference channels; in one string, separated by commas. All other field channels are
        then primaries.

    Raises
    ------
    ValueError
        If an option is unknown or out of range.
    """

    rate: float | None = Field(default=None, ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    """The true rate in Hz."""
    unit: Literal["T", "nT", "pT", "fT", "V"] | None = None
    """The unit in which the field is stored. It is never guessed."""
    volts_per_nt: PositiveFloat | None = None
    """The sensors' gain, for a field stored in volts. If the file has none: QuSpin's 2.7."""
    layout: Path | None = None
    """Sensor positions: a table or a FIF file."""
    references: tuple[str, ...] | None = None
    """The reference channels. All other field channels are then primaries."""

    @field_validator("references", mode="before")
    @classmethod
    def _split(cls, names: Any) -> Any:
        if isinstance(names, str):
            return tuple(name.strip() for name in names.split(",") if name.strip())
        return names


@dataclass(eq=False)
class Recording(AbstractContextManager["Recording"]):
    """An open recording, as `open_recording` returns it. Close it, or use it in `with`.

    Sample indices are those of the stream that was recorded, so they need not start at 0.

    Attributes
    ----------
    layout : Layout
        The channels, in the order of the rows.
    rate : float
        The sampling rate in Hz.
    first : int
        Index of the first sample.
    samples : int
        The number of samples, gaps included.
    events : tuple of Event
        The stored events: triggers, markers, gaps and bad channels among them.
    """

    path: Path
    format: str
    layout: Layout
    rate: float
    samples: int
    stored: Callable[[int, int], Array]
    """(offset from the start, samples) -> (channels, samples), as the file holds them."""
    scale: Array
    """(channels,): from a stored value to SI. NaN until the unit is known."""
    first: int = 0
    start_ns: int = 0
    """Unix nanoseconds of the first sample, or 0 where the file does not say."""
    line_hz: float | None = None
    events: tuple[Event, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    """What the writer was given as `details`, or a foreign sidecar's descriptive keys."""
    aux_types: Mapping[str, str] = field(default_factory=dict)
    """By name, the type of an auxiliary channel as BIDS spells it, such as `EEG`, if it has one."""
    is_single: bool = False
    """The file stores single precision or less, so a writer loses nothing with that."""
    in_volts: bool = False
    """The field is stored in volts, and `scale` holds the gain that the file states."""
    info: "Info | None" = None
    """Of a file that MNE opened. Give it to `open_writer` to keep what a layout does not hold."""
    first_samp: int | None = None
    """Of a file that MNE opened: the number that MNE gives to the first sample."""
    warnings: list[str] = field(default_factory=list)
    resources: ExitStack = field(default_factory=ExitStack)

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self.resources.close()

    @property
    def stop(self) -> int:
        """Index of the sample after the last."""
        return self.first + self.samples

    @property
    def stream(self) -> Literal["raw", "fast", "clean"]:
        """The stream that the file holds. One that tells of no cleaning is raw."""
        stream = self.details.get("Stream")
        return stream if stream in ("fast", "clean") else "clean" if self.stages else "raw"

    @property
    def is_cleaned(self) -> bool:
        """Whether the samples have been through a chain."""
        return self.stream != "raw"

    @property
    def stages(self) -> dict[str, Any]:
        """The settings of each stage that the samples have been through, by name and in order."""
        chain = self.details.get("Chain")
        return {
            str(stage.get("name")): stage.get("settings") or {}
            for stage in (chain if isinstance(chain, list) else ())
            if isinstance(stage, dict) and not (stage.get("aside") or stage.get("absorbed_by"))
        }

    @property
    def software_filters(self) -> dict[str, Any]:
        """All that the samples have been through, as BIDS's `SoftwareFilters`."""
        stated = self.details.get("SoftwareFilters")
        return (stated if isinstance(stated, dict) else {}) | self.stages

    @property
    def source_band(self) -> PassBand:
        """The band that the file's own header states for all its data channels."""
        info = self.info
        if info is None:
            return PassBand()
        # With no low-pass, a header states half the rate.
        is_filtered = info["lowpass"] < 0.4999 * info["sfreq"]
        return PassBand.of(info["highpass"], info["lowpass"] if is_filtered else None)

    @property
    def band(self) -> PassBand:
        """The band that filters have left in the field channels, by all that the file states."""
        corners = self.stages.get("filter", {})
        stated = self.details.get("PassBandHz")
        band = (
            self.source_band
            & PassBand.of(corners.get("highpass_hz"), corners.get("lowpass_hz"))
            & PassBand.of(*(stated[:2] if isinstance(stated, list) else ()))
            & PassBand.of_filters(self.details.get("HardwareFilters"))
            & PassBand.of_filters(self.details.get("SoftwareFilters"))
        )
        return band._replace(high_hz=math.inf) if band.high_hz >= 0.4999 * self.rate else band

    def add_band(self, band: PassBand) -> None:
        """Take note of a filter that a sidecar states."""
        before = self.band
        if band.high_hz >= 0.4999 * self.rate:
            band = PassBand(band.low_hz)
        if band & before != before:
            self.details = {**self.details, **(band & before).as_details()}

    def details_to_store(self) -> dict[str, Any]:
        """The details for a copy. They state the pass band, if nothing else in them does."""
        details = dict(self.details)
        if self.band != replace(self, info=None).band:
            details |= self.band.as_details()
        return details

    def needs_double(self) -> bool:
        """Whether single precision would change a code or a count, as it does beyond 24 bits."""
        rows = self.layout.rows("trigger", "aux")
        for block in self.blocks() if len(rows) and not self.is_single else ():
            large = block.data[rows][np.abs(block.data[rows]) > 1 << 24]
            whole = large[(large == np.rint(large)) & (np.abs(large) <= 1 << 53)]
            if (whole != whole.astype(np.float32)).any():
                return True
        return False

    def read(self, first: int, samples: int) -> Array:
        """Read a range of samples.

        Parameters
        ----------
        first : int
            Index of the first sample, from `self.first` on.
        samples : int
            The number of samples.

        Returns
        -------
        data : ndarray of float64, shape (channels, samples)
            In SI units.

        Raises
        ------
        OpmdError
            If the range is not within the recording.
        """
        if not self.first <= first <= first + samples <= self.stop:
            raise OpmdError(
                f"{self.path} holds samples {self.first} to {self.stop - 1}, "
                f"not {first} to {first + samples - 1}."
            )
        if not samples:
            return np.empty((len(self.layout), 0))
        with np.errstate(invalid="ignore", over="ignore"):
            return np.multiply(
                self.stored(first - self.first, samples), self.scale[:, None], order="C"
            )

    def segments(self) -> list[tuple[int, int]]:
        """(first, stop) of each unbroken range of samples, between the gaps and the joins."""
        return segments(self.events, self.first, self.stop)

    def usable_segments(self) -> list[tuple[int, int]]:
        """The same, without the stretches that are marked bad: what may be learnt from."""
        return segments(self.events, self.first, self.stop, bad_stretches(self.events, self.rate))

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """Read the whole recording in order, in bounded memory. The index skips over gaps.

        Parameters
        ----------
        size : int, optional
            The greatest number of samples in a block. By default a block is about 2 MB.

        Yields
        ------
        block : Block
            With `data`, `first` and `time`. The events and bad channels are in `self.events`.
        """
        max_samples = max(1, CHUNK_VALUES // len(self.layout))
        size = size or max_samples
        chunk = size * max(1, max_samples // size)
        for start, stop in self.segments():
            for first in range(start, stop, chunk):
                data = self.read(first, min(chunk, stop - first))
                for at in range(0, data.shape[1], size):
                    yield Block(data[:, at : at + size], first + at, time=self.time_of(first + at))

    def time_of(self, sample: int) -> int:
        """Unix nanoseconds, or 0 where the start is unknown."""
        return self.start_ns and self.start_ns + round((sample - self.first) * 1e9 / self.rate)

    def opening(self) -> Array:
        """The first samples: enough to see where a channel clips."""
        return self.read(self.first, min(self.samples, 2000))

    def excerpt(self, seconds: float) -> Array:
        """Up to `seconds` from the middle of the longest usable segment."""
        nothing, usable = (self.first, self.first), self.usable_segments()
        start, stop = max(usable, key=lambda ends: ends[1] - ends[0], default=nothing)
        samples = min(
            stop - start, round(seconds * self.rate), 8 * CHUNK_VALUES // len(self.layout)
        )
        return self.read((start + stop - samples) // 2, samples)
