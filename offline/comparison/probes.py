"""The known sources that are added to a recording, to see what a method does to the brain.

They are current dipoles in a head shaped like an egg. FSSSC protects sources in a sphere, and by
another formula, so their fields are not the ones that it assumes. The sizes were chosen by
judgement, as those of ordinary rhythms and evoked responses.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ...core.layout import Layout
from ...drivers.simulator.fields import normalize, random_directions
from ...drivers.simulator.head import ShapedHead
from ...dsp.geometry.head import Head, find_sphere
from ...dsp.numerics.spectra import Band
from .excerpt import Excerpt
from .localisation import DipoleScan


class _Depth(NamedTuple):
    """A depth, with the strength of its sources."""

    name: str
    height: float
    """From the head's centre, over the scalp's distance. The skull is at 0.86."""
    rhythm_nam: float
    """RMS."""
    evoked_nam: float
    """At the peak."""


_DEPTHS = (
    _Depth("shallow", 0.77, 6, 25),
    _Depth("middle", 0.62, 10, 40),
    _Depth("deep", 0.42, 20, 80),
)
# Two for each depth, so that depth and frequency do not go together.
_RHYTHMS_HZ, _RHYTHM_WIDTH_HZ = (10, 31, 6, 23, 14, 40), 1.0
_EVOKED_BAND_HZ, _EVOKED_HZ = (2.0, 40.0), (3, 6, 10, 14, 19, 25)
_EVOKED_EVERY_S = (0.5, 0.9)
# From the scalp to the nearest sensor's cell.
_STANDOFF_M = 0.006
# With no geometry: the RMS over the channels of a pattern, in tesla for each nAm.
_PATTERN_T = 8e-15
_MIN_LOCALISED_CHANNELS, _GRID_M = 12, 0.01


class Probe(NamedTuple):
    """One added source."""

    kind: str
    """"rhythm" or "evoked"."""
    depth: str | None
    """None for a random pattern."""
    frequencies_hz: tuple[float, ...]
    """Those at which a method's gain stands for this source."""
    band_hz: Band
    """The band whose noise it has to stand out from."""


@dataclass(frozen=True, eq=False)
class PlacedHead:
    """The largest shaped head that fits inside an array, with the sensors in its frame."""

    conductor: ShapedHead
    rows: Array
    """The field channels that have a position."""
    points: Array
    axes: Array

    @classmethod
    def inside(cls, layout: Layout, given: Head) -> "PlacedHead | None":
        if (sphere := find_sphere(layout, given)) is None:
            return None
        rows = np.flatnonzero(layout.placed)
        points = layout.positions[rows] - sphere.origin
        sites = points[np.isin(rows, layout.rows("primary"))]
        # The crown is under the middle of the array, and the head is longest where the array is.
        up = normalize(sites.mean(axis=0) + np.array([0, 0, 1e-9]))
        across = np.linalg.svd(up[None])[2][1:]
        forward = np.linalg.svd(sites @ across.T)[2][0] @ across
        frame = np.column_stack((np.cross(forward, up), forward, up))
        scalp = np.linalg.norm(ShapedHead(1).scalp(normalize(sites @ frame)), axis=1)
        radius = ((np.linalg.norm(sites, axis=1) - _STANDOFF_M) / scalp).min()
        return cls(
            ShapedHead(float(radius)), rows, points @ frame, layout.orientations[rows] @ frame
        )


class Probes:
    """Twelve sources, each with its own place and time course. Every call makes the same ones."""

    def __init__(self, excerpt: Excerpt, head: PlacedHead | None) -> None:
        self.head, self._excerpt = head, excerpt
        rng, (low_hz, high_hz) = np.random.default_rng(0), excerpt.band_hz
        rhythms = iter(np.clip(np.array(_RHYTHMS_HZ) * min(1, high_hz / 45), low_hz + 1, None))
        self.sources: list[Probe] = []
        courses, heights = [], []
        for depth, kind, _ in product(_DEPTHS, ("rhythm", "evoked"), range(2)):
            if kind == "rhythm":
                hz = float(next(rhythms))
                courses.append(depth.rhythm_nam * _rhythm(rng, excerpt, hz))
                frequencies, band_hz = (hz,), (max(low_hz, hz - 4), min(high_hz, hz + 4))
            else:
                courses.append(depth.evoked_nam * _evoked(rng, excerpt))
                frequencies = tuple(float(np.clip(hz, low_hz, high_hz)) for hz in _EVOKED_HZ)
                band_hz = low_hz, min(high_hz, max(_EVOKED_BAND_HZ[1], 2 * low_hz))
            heights.append(depth.height)
            self.sources.append(Probe(kind, depth.name if head else None, frequencies, band_hz))
        self.courses = np.array(courses)
        """(sources, samples) in nAm."""
        self.patterns = np.zeros((len(excerpt.layout), len(heights)))
        """(channels, sources) in tesla for each nAm."""
        self.places = np.full((len(heights), 3), np.nan)
        """(sources, 3) in the frame of `head`."""
        self.depths_m = np.full(len(heights), np.nan)
        """(sources,): the distance to the nearest scored sensor."""
        if head:
            self._place(head, rng, np.array(heights))
        else:
            primaries = excerpt.layout.rows("primary")
            self.patterns[primaries] = rng.normal(0, _PATTERN_T, (len(primaries), len(heights)))

    def _place(self, head: PlacedHead, rng: np.random.Generator, heights: Array) -> None:
        """Each lies below a sensor, though none at the array's rim, and points along the skull."""
        sites = head.points[np.isin(head.rows, self._excerpt.rows)]
        below = normalize(sites)
        below = below[below[:, 2] >= min(max(0, np.quantile(below[:, 2], 0.3)), below[:, 2].max())]
        aside = 0.12 * random_directions(rng, len(heights))
        directions = normalize(np.resize(rng.permutation(below), aside.shape) + aside)
        self.places = heights[:, None] * head.conductor.scalp(directions)
        moments = normalize(np.cross(directions, random_directions(rng, len(heights))))
        dipoles = head.conductor.dipoles(self.places, 1e-9 * moments)
        self.patterns[head.rows] = dipoles(head.points, head.axes)
        self.depths_m = np.linalg.norm(self.places[:, None] - sites, axis=2).min(axis=1)

    @cached_property
    def frequencies_hz(self) -> list[float]:
        return sorted({hz for source in self.sources for hz in source.frequencies_hz})

    @cached_property
    def scan(self) -> DipoleScan | None:
        """None if the array is too small to tell where a source is."""
        if (head := self.head) is None or len(self._excerpt.rows) < _MIN_LOCALISED_CHANNELS:
            return None
        return DipoleScan(head.conductor, head.points, head.axes, _GRID_M)


def _rhythm(rng: np.random.Generator, excerpt: Excerpt, hz: float) -> Array:
    """Narrow-band noise of unit RMS, which waxes and wanes as a rhythm does."""
    samples = excerpt.raw.samples
    offsets = (np.fft.rfftfreq(samples, 1 / excerpt.rate) - hz) / _RHYTHM_WIDTH_HZ
    wave = np.fft.irfft(np.fft.rfft(rng.standard_normal(samples)) * np.exp(-(offsets**2)), samples)
    return wave / wave.std()


def _evoked(rng: np.random.Generator, excerpt: Excerpt) -> Array:
    """A response of three peaks, the greatest of 1, at irregular intervals."""
    since_s = np.arange(round(0.3 * excerpt.rate)) / excerpt.rate
    peaks = ((-0.4, 0.05, 0.012), (1.0, 0.1, 0.02), (-0.45, 0.18, 0.035))
    shape = sum(size * np.exp(-(((since_s - at) / width) ** 2)) for size, at, width in peaks)
    onsets_s = np.cumsum(rng.uniform(*_EVOKED_EVERY_S, round(excerpt.seconds / _EVOKED_EVERY_S[0])))
    course = np.zeros(excerpt.raw.samples + len(since_s))
    for onset in (onsets_s[onsets_s < excerpt.seconds] * excerpt.rate).astype(int):
        course[onset : onset + len(since_s)] += shape
    return course[: excerpt.raw.samples]
