"""The signs of a subject in data that are meant to be an empty room.

Rooms vibrate at the frequencies of alpha, and far more strongly. So a rhythm is a principal
component of the alpha band whose spectrum has a peak broader than a machine's line, and whose
pattern is neither one sensor's nor a distant source's. The limits were tuned on simulated rooms,
quiet and busy, to raise no false alarm. In a busy room most subjects go unnoticed.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ...core.block import Array
from ...core.events import Event
from ...core.layout import Layout
from ...core.spans import is_join
from ..geometry.harmonics import external_basis

_MIN_S = 8.0
_WINDOW_S = 2.0
_MAX_WINDOWS = 120
_ALPHA_HZ = (7.5, 13.5)
_FLANKS_HZ = ((4.0, 6.5), (14.5, 18.0))
_MAX_COMPONENTS = 16
# Below this share of the strongest component's amplitude lie its echoes in imperfect sensors.
_WEAKEST = 2e-3
# A peak has this many times the power of either flank, over more bins than a window's main lobe.
_PEAK, _PEAK_BINS = 3.0, 5
# The external harmonics up to order 2 span 8 dimensions, which must be a minority of the array's.
_ORDER, _MIN_PLACED = 2, 20
# Limits on the share of a pattern's power: in those harmonics, at the references, on one sensor.
_EXTERNAL, _AT_REFERENCES, _ON_ONE = 0.5, 0.02, 0.35
# Fewer could be a glitch on the line, or the end of a task.
_MIN_TRIGGERS = 3
# Fewer could be an operator's notes.
_MIN_MARKERS = 10
_EMPTY = re.compile("empty|noise|room|calib", re.IGNORECASE)


def signs_of_subject(
    layout: Layout, rate: float, raw: Array, bad: Collection[int], triggers: int
) -> list[str]:
    """What speaks against an empty room, as phrases, in raw data with so many trigger events."""
    signs = [f"{triggers} triggers"] if triggers >= _MIN_TRIGGERS else []
    if hz := alpha_peak_hz(layout, rate, raw, bad):
        signs.append(f"an alpha rhythm at {hz:.1f} Hz")
    return signs


def signs_in_labels(details: Mapping[str, Any], events: Iterable[Event]) -> list[str]:
    """What speaks against an empty room in a recording's sidecar and annotations."""
    texts = (str(e.fields.get("text")) for e in events if e.kind == "marker" and not is_join(e))
    markers = sum(not text.upper().startswith("BAD") for text in texts)
    signs = [f"{markers} markers"] if markers >= _MIN_MARKERS else []
    subject, task = details.get("Subject"), details.get("TaskName")
    if subject and not _EMPTY.search(f"{subject} {task}"):
        signs.append(f"the subject's label {subject!r:.40}")
    return signs


def subject_warning(signs: Collection[str]) -> str:
    return (
        f"This looks like a subject, not an empty room: it has {' and '.join(signs)}. A "
        "calibration on a subject removes brain signal."
    )


def alpha_peak_hz(
    layout: Layout, rate: float, raw: Array, bad: Collection[int] = ()
) -> float | None:
    """The frequency of an alpha rhythm in (channels, samples) of unbroken raw data, if it has one.

    None is found in less than 8 s, or by a small array without references.
    """
    rows = np.setdiff1d(layout.field_rows, list(bad))
    rows = np.intersect1d(rows, np.flatnonzero(np.isfinite(raw).all(axis=1)))
    if raw.shape[1] < _MIN_S * rate or len(rows) < 3 or rate < 2.5 * _FLANKS_HZ[1][1]:
        return None
    hz, spectra = _spectra(raw, rows, rate)
    alpha, low, high = ((hz >= a) & (hz <= b) for a, b in (_ALPHA_HZ, *_FLANKS_HZ))
    band = spectra[:, alpha].reshape(len(rows), -1)
    # Complex, or the sensors' unequal delays would split a second component off each source.
    patterns, sizes, _ = np.linalg.svd(band, full_matrices=False)
    for pattern in patterns.T[sizes > _WEAKEST * sizes[0]][:_MAX_COMPONENTS]:
        power = np.mean(np.abs(np.tensordot(pattern.conj(), spectra, 1)) ** 2, axis=1)
        floor = max(np.median(power[low]), np.median(power[high]))
        spans = np.lib.stride_tricks.sliding_window_view(power[alpha], _PEAK_BINS)
        # Beside a line, only the window's leakage is left.
        broad = spans.min(axis=1) > max(_PEAK * floor, 0.03 * power[alpha].max())
        if broad.any() and _is_from_the_head(layout, rows, pattern):
            return float(hz[alpha][np.argmax(power[alpha])])
    return None


def _spectra(raw: Array, rows: Array, rate: float) -> tuple[Array, Array]:
    """The frequencies up to the upper flank, and (rows, frequencies, windows)."""
    size = round(_WINDOW_S * rate)
    hz = np.fft.rfftfreq(size, 1 / rate)
    kept, taper = hz <= _FLANKS_HZ[1][1], np.hanning(size)
    starts = range(0, raw.shape[1] - size + 1, size // 2)[:_MAX_WINDOWS]
    windows = (raw[rows, at : at + size].astype(float) for at in starts)
    spectra = [np.fft.rfft(taper * (x - x.mean(axis=1, keepdims=True)))[:, kept] for x in windows]
    return hz[kept], np.stack(spectra, axis=2)


def _is_from_the_head(layout: Layout, rows: Array, pattern: Array) -> bool:
    """Whether a pattern of unit norm over `rows` is near the array, but wider than one sensor."""
    power = np.abs(pattern) ** 2
    if power.max() > _ON_ONE:
        return False
    placed = layout.field_rows[layout.primary_fields(placed=True)]
    if (usable := np.isin(placed, rows)).sum() >= _MIN_PLACED:
        external = np.linalg.qr(external_basis(layout, _ORDER)[usable])[0]
        on_placed = pattern[np.isin(rows, placed)]
        near = on_placed - external @ (external.T @ on_placed)
        return bool(np.vdot(near, near).real > 1 - _EXTERNAL)
    references = np.isin(rows, layout.rows("reference"))
    return bool(references.sum() >= 3 and power[references].sum() < _AT_REFERENCES)
