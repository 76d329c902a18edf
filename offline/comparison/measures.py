"""The measures of a method's output. The package's docstring defines the symbols."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from ...core.block import Array
from ...dsp.numerics.spectra import detrend, hann_spectrum
from ...dsp.stages.filter import FilterSettings, filter_fields
from ...formats.mne.annotations import labelled
from .excerpt import MIN_TRIALS, Excerpt
from .localisation import explained, whitener
from .passes import Output
from .probes import Probes
from .results import EvokedScore, SourceScore

_BAND_EDGES_HZ = (2, 4, 8, 13, 30, 100)
_SHOWN_HZ, _WINDOW_S = 130.0, 2.0
EPOCH_S, _EVOKED_HIGH_HZ = (-0.1, 0.4), 40.0


def noise_t(excerpt: Excerpt, cleaned: Output) -> float:
    """The RMS of y₀."""
    return float(np.sqrt(np.mean(excerpt.band_passed(cleaned.data)[:, excerpt.scored] ** 2)))


def spectrum(excerpt: Excerpt, cleaned: Output) -> tuple[Array, Array]:
    """Frequencies, and Welch's power density in T²/Hz, averaged over the channels."""
    size, rate = round(_WINDOW_S * excerpt.scored_rate), excerpt.scored_rate
    starts = range(0, len(excerpt.scored) - size + 1, size // 2)
    shares = [excerpt.scored[at : at + size].mean() for at in starts]
    powers = [
        np.mean(np.abs(hann_spectrum(detrend(cleaned.data[:, at : at + size]), rate)) ** 2, axis=0)
        for at, share in zip(starts, shares, strict=True)
        if share == max(shares)
    ]
    hz = np.fft.rfftfreq(size, 1 / rate)
    shown = (hz >= 0.99) & (hz <= min(_SHOWN_HZ, 0.4 * rate))
    return hz[shown], np.mean(powers, axis=0)[shown]


def by_band(excerpt: Excerpt, hz: Array, power: Array) -> dict[str, float]:
    """The RMS density in fT/√Hz, by bands such as "8-13"."""
    edges = np.unique(np.clip(_BAND_EDGES_HZ, *excerpt.band_hz))
    bands = {f"{low:.3g}-{high:.3g}": (hz >= low) & (hz < high) for low, high in pairwise(edges)}
    return {name: 1e15 * float(np.sqrt(power[at].mean())) for name, at in bands.items() if at.any()}


def kept_by_gain(excerpt: Excerpt, probes: Probes, cleaned: Output) -> float:
    """g as the chain's linear gain predicts it, which takes no pass with added sources."""
    passed = whole = 0.0
    for source, pattern, course in zip(
        probes.sources, probes.patterns.T, probes.courses, strict=True
    ):
        gain = np.mean([cleaned.gains[hz] for hz in source.frequencies_hz], axis=0)
        passed += course.var() * (pattern[excerpt.rows] @ gain @ pattern)
        whole += course.var() * (pattern[excerpt.rows] @ pattern[excerpt.rows])
    return float(passed / whole)


class ProbeMeter:
    """The measure of what came through of the added sources, against the untreated passes."""

    def __init__(
        self,
        excerpt: Excerpt,
        probes: Probes,
        settings: FilterSettings,
        plus: Output,
        minus: Output,
    ) -> None:
        self._excerpt, self._probes = excerpt, probes
        courses = excerpt.decimated(filter_fields(settings, excerpt.rate, probes.courses))
        # Regression on the time courses parts the sources, as averaging parts trials.
        self._unmixing = np.linalg.pinv(self._scored(courses))
        self._truth = self._scored((plus.data - minus.data) / 2)

    def _scored(self, data: Array) -> Array:
        return self._excerpt.band_passed(data)[:, self._excerpt.scored]

    def measure(self, plus: Output, minus: Output) -> tuple[float, float, list[SourceScore]]:
        """g and the distortion of all the sources together, and then the scores of each."""
        probes, passed = self._probes, self._scored((plus.data - minus.data) / 2)
        patterns = zip((passed @ self._unmixing).T, (self._truth @ self._unmixing).T, strict=True)
        errors_mm = [*self._errors_mm(plus, minus)] or [None] * len(probes.sources)
        sources = [
            SourceScore(
                source.kind,
                source.depth,
                1e3 * float(depth_m) if source.depth else None,
                source.frequencies_hz[0] if source.kind == "rhythm" else None,
                *_kept_and_distortion(*pair),
                error_mm,
            )
            for source, depth_m, pair, error_mm in zip(
                probes.sources, probes.depths_m, patterns, errors_mm, strict=True
            )
        ]
        return *_kept_and_distortion(passed, self._truth), sources

    def _errors_mm(self, plus: Output, minus: Output) -> Iterator[float]:
        """Fit a dipole to each source's pattern in y₊, whitened by the noise in its band."""
        probes, scan, head = self._probes, self._probes.scan, self._probes.head
        if scan is None or head is None:
            return
        noise = self._scored((plus.data + minus.data) / 2)
        spectra = np.fft.rfft(noise * np.hanning(noise.shape[1]))
        hz = np.fft.rfftfreq(noise.shape[1], 1 / self._excerpt.scored_rate)
        patterns = (self._scored(plus.data) @ self._unmixing).T
        for source, pattern, place in zip(probes.sources, patterns, probes.places, strict=True):
            white = whitener(spectra[:, (hz >= source.band_hz[0]) & (hz <= source.band_hz[1])])
            gain = np.mean([plus.gains[at] for at in source.frequencies_hz], axis=0)[:, head.rows]
            found = scan.best(white @ gain, partial(explained, white @ pattern))
            yield 1e3 * float(np.linalg.norm(found - place))


def _kept_and_distortion(passed: Array, truth: Array) -> tuple[float, float]:
    size = np.linalg.norm(truth)
    return float(np.vdot(passed, truth) / size**2), float(np.linalg.norm(passed - truth) / size)


def marked(excerpt: Excerpt, cleaned: Output) -> Array:
    """(decimated samples,) of bool: under a mark of the chain's own, for which MNE drops trials."""
    raw, found = excerpt.raw, np.zeros(len(excerpt.scored), bool)
    for each in labelled(cleaned.events, excerpt.layout.names, excerpt.rate, raw.first, raw.stop):
        if each.description.startswith("BAD"):
            first, stop = (
                int(at - raw.first) // excerpt.decimation for at in (each.first, each.stop)
            )
            found[first : stop + 1] = True
    return found


def evoked(excerpt: Excerpt, cleaned: Output) -> tuple[EvokedScore, Array, Array] | None:
    """The score, the times and the (primaries, times) average. None with too few trials.

    Half the difference between the averages of the odd and the even trials is the noise.
    """
    offsets = np.arange(*(round(at * excerpt.scored_rate) for at in EPOCH_S))
    epochs = np.round(excerpt.onsets / excerpt.decimation).astype(int)[:, None] + offsets
    epochs = epochs[(epochs[:, 0] >= 0) & (epochs[:, -1] < len(excerpt.scored))]
    epochs = epochs[excerpt.scored[epochs].all(axis=1)]
    if len(epochs) < MIN_TRIALS:
        return None
    kept, times_s = (
        epochs[~marked(excerpt, cleaned)[epochs].any(axis=1)],
        offsets / excerpt.scored_rate,
    )
    counts = len(kept), len(epochs) - len(kept)
    if len(kept) < 2:
        return EvokedScore(*counts, None, None), times_s, np.zeros((1, len(times_s)))
    low_hz, high_hz = excerpt.band_hz
    data = excerpt.band_passed(
        cleaned.data, (low_hz, min(high_hz, max(_EVOKED_HIGH_HZ, 2 * low_hz)))
    )
    halves = [data[:, kept[start::2]].mean(axis=1) for start in (0, 1)]
    odd, even = (half[:, offsets >= 0].ravel() for half in halves)
    snr_db = 20 * np.log10(np.linalg.norm(odd + even) / np.linalg.norm(odd - even))
    score = EvokedScore(*counts, float(snr_db), float(np.corrcoef(odd, even)[0, 1]))
    return score, times_s, np.mean(halves, axis=0)
