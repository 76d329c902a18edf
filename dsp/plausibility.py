"""Checking a recording against what is claimed about it: its unit, its rate and its geometry."""

import logging
from itertools import pairwise
from typing import Protocol

import numpy as np

from ..core.block import Array
from ..core.errors import listing
from ..core.layout import Layout

log = logging.getLogger(__name__)

_EXCERPT_S = 8.0
_FEWEST_SAMPLES = 32
# T/√Hz. SQUIDs reach 2 fT/√Hz; an OPM on an open bench stays below 1 pT/√Hz. A wrong prefix is a
# factor of 1000, which takes either out of this range.
_NOISE_RANGE = (1e-15, 2e-12)
# Grids hold their frequency to 0.2 Hz.
_MAINS_SLACK_HZ = 0.3
_FEWEST_PLACED = 12


class Excerpted(Protocol):
    layout: Layout
    rate: float

    def excerpt(self, seconds: float) -> Array: ...


def plausibility_warnings(recording: Excerpted) -> list[str]:
    """Sentences that each name what seems wrong, and what to check."""
    layout, rate, data = recording.layout, recording.rate, recording.excerpt(_EXCERPT_S)
    doubts = [_doubt_size(layout)]
    live = np.isfinite(data).all(axis=1) & (data != data[:, :1]).any(axis=1)
    rows = [row for row in layout.field_rows if live[row] and layout.channels[row].unit == "T"]
    if rows and data.shape[1] >= _FEWEST_SAMPLES:
        hz, spectra = _spectra(data[rows], rate)
        placed = [at for at, row in enumerate(rows) if _on_the_head(layout, row)]
        doubts += [
            _doubt_unit(hz, spectra),
            _doubt_rate(hz, spectra, rate),
            _doubt_signs(layout, [rows[at] for at in placed], spectra[placed]),
        ]
    return [doubt for doubt in doubts if doubt]


def warn_if_implausible(recording: Excerpted) -> None:
    for doubt in plausibility_warnings(recording):
        log.warning("%s", doubt)


def _on_the_head(layout: Layout, row: int) -> bool:
    return bool(layout.placed[row]) and layout.channels[row].kind == "primary"


def _spectra(data: Array, rate: float) -> tuple[Array, Array]:
    """(frequencies,) and complex (channels, frequencies), scaled to T/√Hz."""
    samples = data.shape[1]
    taper = np.hanning(samples)
    with np.errstate(all="ignore"):
        level = np.clip(data - np.linspace(data[:, 0], data[:, -1], samples, axis=1), -1e30, 1e30)
    spectra = np.fft.rfft(level * taper) * np.sqrt(2 / (rate * (taper**2).sum()))
    return np.fft.rfftfreq(samples, 1 / rate), spectra


def _doubt_size(layout: Layout) -> str | None:
    rows = [row for row in range(len(layout)) if _on_the_head(layout, row)]
    if len(sites := np.unique(layout.positions[rows], axis=0)) < 4:
        return None
    size = 2 * np.median(np.linalg.norm(sites - np.median(sites, axis=0), axis=1))
    if 0.005 < size < 0.6:
        return None
    return f"The sensors spread over {size:.2g} m, unlike a head. Check the unit of the positions."


def _doubt_unit(hz: Array, spectra: Array) -> str | None:
    band = (hz >= min(20, hz[-1] / 5)) & (hz <= min(120, hz[-1] / 2))
    if not band.any():
        band = (hz > 0) & (hz <= hz[-1] / 2)
    # The median of a Rayleigh distribution is √(ln 2) of its RMS.
    floor = np.median(np.abs(spectra[:, band])) / np.sqrt(np.log(2))
    if _NOISE_RANGE[0] <= floor <= _NOISE_RANGE[1]:
        return None
    return (
        f"The noise floor is {floor * 1e15:.3g} fT/√Hz, far from the 3 to 1000 that "
        "magnetometers give. The unit or the gain may be wrong: check --unit."
    )


def _doubt_rate(hz: Array, spectra: Array, rate: float) -> str | None:
    """A strong line near the mains frequency, and none at it, betrays a wrong rate."""
    near = (hz > 47) & (hz < 63)
    if hz[1] > _MAINS_SLACK_HZ or hz[-1] < 63:
        return None
    hz, level = hz[near], np.median(np.abs(spectra[:, near]), axis=0)
    off = np.minimum(np.abs(hz - 50), np.abs(hz - 60))
    peak = level.argmax()
    if level[peak] < 10 * max(np.median(level), level[off < 0.1].max(initial=0)):
        return None
    if not _MAINS_SLACK_HZ < off[peak] < 3:
        return None
    mains = 50 if hz[peak] < 55 else 60
    return (
        f"There is a line at {hz[peak]:.1f} Hz and none at {mains} Hz. If it is the mains, the "
        f"rate of {rate:.6g} Hz is off by about {hz[peak] / mains - 1:+.1%}: check --rate."
    )


def _doubt_signs(layout: Layout, rows: list[int], spectra: Array) -> str | None:
    if len(rows) < _FEWEST_PLACED:
        return None
    inverted = _find_inverted(layout.positions[rows], layout.orientations[rows], spectra)
    if not (names := [layout.names[rows[at]] for at in inverted]):
        return None
    return (
        f"{len(names)} of {len(rows)} channels seem inverted against the geometry: "
        f"{listing(names, limit=32)}. Check their wiring, or negate their axes in the layout."
    )


def _find_inverted(positions: Array, orientations: Array, spectra: Array) -> Array:
    """Channels that read the opposite of a distant source's field, which is smooth over a head.

    Only frequencies count at which such a field explains the other channels.
    """
    basis = _smooth_fields(positions, orientations)
    level = np.median(np.abs(spectra), axis=0)
    edges = np.unique(np.geomspace(2, len(level), 48).astype(int))
    agreement, weight, clearest = np.zeros((3, len(positions)))
    for low, high in pairwise(edges):
        measured = spectra[:, low + level[low:high].argmax()]
        fitted, signs = _fit_up_to_signs(basis, measured)
        power = np.abs(fitted) ** 2
        misfit = np.mean(np.abs(signs * measured - fitted) ** 2) + 1e-3 * power.mean()
        # The fit must explain over 90 % of the power, with most channels as they are.
        if 0 < misfit < 0.08 * power.mean() and np.mean(signs < 0) < 0.35:
            agreement += np.real(measured * fitted.conj()) / misfit
            weight += power / misfit
            clearest = np.maximum(clearest, power / misfit)
    return np.flatnonzero((agreement < -0.5 * weight) & (clearest > 4))


def _fit_up_to_signs(basis: Array, measured: Array) -> tuple[Array, Array]:
    """The fitted field, and the sign by which each channel agrees with it best."""
    fitted, signs = measured, np.ones(len(measured))
    for _ in range(4):
        fitted = basis @ (basis.T @ (signs * measured))
        signs = np.where(np.real(measured * fitted.conj()) < 0, -1.0, 1.0)
    return fitted, signs


def _smooth_fields(positions: Array, orientations: Array) -> Array:
    """Orthonormal (channels, patterns): uniform fields and, given channels enough, gradients."""
    patterns = [orientations]
    if len(positions) >= 32:
        r = (positions - positions.mean(axis=0)) / 0.1
        outer = orientations[:, :, None] * r[:, None, :]
        # With no curl and no divergence, a gradient is symmetric and has no trace.
        patterns += [outer[:, i, j] + outer[:, j, i] for i, j in ((0, 1), (0, 2), (1, 2))]
        patterns += [outer[:, i, i] - outer[:, 2, 2] for i in (0, 1)]
    left, strengths, _ = np.linalg.svd(np.column_stack(patterns), full_matrices=False)
    return left[:, strengths > 1e-6 * strengths[0]]
