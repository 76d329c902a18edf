"""Plausibility checks of what is claimed about a recording: its unit, rate and geometry.

They give warnings, and change no data. Unless a comment derives it, each threshold was chosen by
judgement. The tests check them on the simulated `card32`, on FIL and KIT recordings, on a Cerca
empty room with nine inverted channels, and on a QuSpin sensor on a bench.
"""

import logging
from itertools import pairwise
from typing import Protocol

import numpy as np

from ..core.block import Array
from ..core.errors import listing
from ..core.layout import Layout
from .geometry.checks import geometry_warnings
from .geometry.smooth_fields import fit_up_to_signs, smooth_fields
from .numerics.spectra import hann_spectrum, in_band, noise_floor, unit_band

log = logging.getLogger(__name__)

_EXCERPT_S = 8.0
_MIN_SAMPLES = 32
# T/√Hz. SQUIDs reach 2 fT/√Hz; an OPM on an open bench stays below 1 pT/√Hz. A wrong prefix is a
# factor of 1000, which takes either out of this range.
_NOISE_RANGE = (1e-15, 2e-12)
# Grids hold their frequency to 0.2 Hz.
_MAINS_TOLERANCE_HZ = 0.3
_MIN_PLACED = 12


class Excerpted(Protocol):
    """A recording that can give a short (channels, samples) excerpt of itself."""

    layout: Layout
    rate: float

    @property
    def band(self) -> tuple[float, float]:
        """The corners, in Hz, of the filters that it states."""
        ...

    def excerpt(self, seconds: float) -> Array: ...


def plausibility_warnings(recording: Excerpted) -> list[str]:
    """Sentences that each name what seems wrong, and what to check."""
    layout, rate, data = recording.layout, recording.rate, recording.excerpt(_EXCERPT_S)
    on_head = layout.field_rows[layout.primary_fields(placed=True)]
    warnings: list[str | None] = [*geometry_warnings(layout)]
    varying = np.isfinite(data).all(axis=1) & (data != data[:, :1]).any(axis=1)
    rows = [row for row in layout.field_rows if varying[row] and layout.channels[row].unit == "T"]
    if rows and data.shape[1] >= _MIN_SAMPLES:
        frequencies, spectra = np.fft.rfftfreq(data.shape[1], 1 / rate), _spectra(data[rows], rate)
        placed = [at for at, row in enumerate(rows) if row in on_head]
        warnings += [
            _check_unit(frequencies, spectra, recording.band),
            _check_rate(frequencies, spectra, rate),
            _check_signs(layout, [rows[at] for at in placed], spectra[placed]),
        ]
    return [warning for warning in warnings if warning]


def warn_if_implausible(recording: Excerpted) -> None:
    for warning in plausibility_warnings(recording):
        log.warning("%s", warning)


def _spectra(data: Array, rate: float) -> Array:
    """Complex (channels, frequencies) in T/√Hz, less the line from the first sample to the last."""
    with np.errstate(all="ignore"):
        ramps = np.linspace(data[:, 0], data[:, -1], data.shape[1], axis=1)
        detrended = np.clip(data - ramps, -1e30, 1e30).astype(float)
    return hann_spectrum(detrended, rate, symmetric=True)


def _check_unit(frequencies: Array, spectra: Array, passed_hz: tuple[float, float]) -> str | None:
    """The floor is read where the stated filters have left it."""
    usual_hz = unit_band(frequencies)
    low, high = max(usual_hz[0], passed_hz[0]), min(usual_hz[1], passed_hz[1])
    # Below the usual band the room's fields add to the floor, so more of it is allowed.
    is_usual = in_band(frequencies, (low, high)).sum() >= min(4, len(frequencies) // 8)
    if not is_usual:
        low, high = passed_hz[0], min(passed_hz[1], frequencies[-1] / 2)
    if not in_band(frequencies, (low, high)).any():
        return None
    median = noise_floor(frequencies, np.abs(spectra), (low, high), axis=None)
    # The median of a Rayleigh distribution is √(ln 2) of its RMS.
    floor = median / np.sqrt(np.log(2))
    if _NOISE_RANGE[0] <= floor <= _NOISE_RANGE[1] * (1 if is_usual else 1e3):
        return None
    return (
        f"The noise floor is {floor * 1e15:.3g} fT/√Hz, far from the 3 to 1000 that "
        "magnetometers give. The unit or the gain may be wrong: check --unit."
    )


def _check_rate(frequencies: Array, spectra: Array, rate: float) -> str | None:
    """A strong line near the mains frequency, and none at it, betrays a wrong rate."""
    near = (frequencies > 47) & (frequencies < 63)
    if frequencies[1] > _MAINS_TOLERANCE_HZ or frequencies[-1] < 63:
        return None
    frequencies, level = frequencies[near], np.median(np.abs(spectra[:, near]), axis=0)
    off = np.minimum(np.abs(frequencies - 50), np.abs(frequencies - 60))
    peak = level.argmax()
    if level[peak] < 10 * max(np.median(level), level[off < 0.1].max(initial=0)):
        return None
    if not _MAINS_TOLERANCE_HZ < off[peak] < 3:
        return None
    line_hz = frequencies[peak]
    mains = 50 if line_hz < 55 else 60
    return (
        f"There is a line at {line_hz:.1f} Hz and none at {mains} Hz. If it is the mains, the "
        f"rate of {rate:.6g} Hz is off by about {line_hz / mains - 1:+.1%}: check --rate."
    )


def _check_signs(layout: Layout, rows: list[int], spectra: Array) -> str | None:
    if len(rows) < _MIN_PLACED:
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
    basis = smooth_fields(positions, orientations)
    level = np.median(np.abs(spectra), axis=0)
    edges = np.unique(np.geomspace(2, len(level), 48).astype(int))
    agreement, weight, clearest = np.zeros((3, len(positions)))
    for low, high in pairwise(edges):
        measured = spectra[:, low + level[low:high].argmax()]
        fitted, signs = fit_up_to_signs(basis, measured)
        power = np.abs(fitted) ** 2
        misfit = np.mean(np.abs(signs * measured - fitted) ** 2) + 1e-3 * power.mean()
        # The fit must explain over 90 % of the power, with most channels as they are.
        if 0 < misfit < 0.08 * power.mean() and np.mean(signs < 0) < 0.35:
            agreement += np.real(measured * fitted.conj()) / misfit
            weight += power / misfit
            clearest = np.maximum(clearest, power / misfit)
    return np.flatnonzero((agreement < -0.5 * weight) & (clearest > 4))
