"""Each channel's true axis and gain, as the room's own fields show them.

A field from far away is a sum of eight harmonics. Many channels fix their amounts, and many such
fields then fix each channel's axis. An axis here is a vector whose length is the channel's gain.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.block import Array
from ..numerics.batched import power
from .helmet import Helmet

MIN_CHANNELS = 16
"""Twice the harmonics: with fewer, a wrong channel bends the fit to itself."""
# The usual error of an axis before calibration, and how far a room's field is from the harmonics.
_AXIS_ERROR, _FIELD_ERROR = 0.06, 0.03
# The fields' errors are alike from bin to bin, so many patterns count for no more than this.
_MAX_INDEPENDENT = 60
# By judgement: three times the errors that layouts usually have.
_ASKEW_DEGREES, _ASKEW_GAIN = 15.0, 1.25


def fit_axes(helmet: Helmet, patterns: Array, chance: Array, good: Array) -> Array | None:
    """(field channels, 3), or None if the array is too small or the fields are not smooth.

    `patterns` are (field channels, k), complex, in tesla. `chance` is (k,), the variance of their
    elements that is due to noise.
    """
    rows = np.flatnonzero(good & helmet.primary & helmet.placed)
    if len(rows) < MIN_CHANNELS:
        return None
    size = np.median(np.abs(patterns[rows]) ** 2, axis=0)
    clear = size > 100 * chance
    if clear.sum() < 3:
        return None
    seen = patterns[rows][:, clear] / np.sqrt(size[clear])
    variance = chance[clear] / size[clear] + _FIELD_ERROR**2
    vectors, stated = helmet.vector_harmonics[rows], helmet.orientations[rows]
    axes, trust = stated, np.ones(len(rows))
    for step in range(10):
        basis = np.einsum("ca,cak->ck", axes, vectors)
        fields = vectors @ (np.linalg.pinv(basis * trust[:, None], 1e-3) * trust @ seen)
        expected = np.einsum("ca,cak->ck", axes, fields)
        miss = np.abs(seen - expected) ** 2
        # A pattern that is no smooth field counts for little, and so does a sensor's own line.
        weights = 1 / np.maximum(variance, 2 * np.median(miss, axis=0))
        weights *= min(1, _MAX_INDEPENDENT / (weights.sum() * _FIELD_ERROR**2))
        misfit = miss @ weights / weights.sum()
        trust = 1 / np.sqrt(1 + misfit / (4 * np.median(misfit) + 1e-12))
        weights = weights / (1 + miss * weights / (9 * np.median(miss * weights, 1)[:, None] + 1))
        weighted = fields.conj() * weights[:, None]
        normal, right = (weighted @ fields.swapaxes(1, 2)).real, (weighted @ seen[..., None]).real
        prior = stated * np.where((right[..., 0] * stated).sum(axis=1) < 0, -1, 1)[:, None]
        right = right + prior[..., None] / _AXIS_ERROR**2
        # The signs come first, since inverted channels would shrink every field.
        solved = np.linalg.solve(normal + np.eye(3) / _AXIS_ERROR**2, right)[..., 0]
        axes = prior if step < 4 else solved / np.median(np.sqrt(power(solved, 1)))
        if step == 4 and np.median(misfit) > 0.3**2:
            return None
    result = helmet.orientations.copy()
    result[rows] = axes
    return result


def askew_channels(helmet: Helmet, axes: Array, names: Sequence[str]) -> list[dict[str, Any]]:
    """The channels that are far from their layout: `channel`, `degrees`, `gain` and `inverted`.

    The angle of an inverted channel is that which is left once its sign is put right.
    """
    found = []
    for row in np.flatnonzero(helmet.placed).tolist():
        gain, along = np.linalg.norm(axes[row]), axes[row] @ helmet.orientations[row]
        degrees = np.degrees(np.arccos(min(1, abs(along) / max(gain, 1e-12))))
        if along < 0 or degrees > _ASKEW_DEGREES or not 1 / _ASKEW_GAIN < gain < _ASKEW_GAIN:
            measured = {"degrees": round(float(degrees)), "gain": round(float(gain), 2)}
            found.append({"channel": names[row], **measured, "inverted": bool(along < 0)})
    return found


def describe_askew(found: Sequence[dict[str, Any]]) -> str:
    """One sentence on the entries of `askew_channels`, with the remedy."""

    def fault(entry: dict[str, Any]) -> str:
        faults = ["inverted"] * entry["inverted"]
        faults += [f"{entry['degrees']}° askew"] * (entry["degrees"] >= _ASKEW_DEGREES)
        faults += [f"gain {entry['gain']:g}"] * (not 1 / _ASKEW_GAIN < entry["gain"] < _ASKEW_GAIN)
        return f"{entry['channel']} ({', '.join(faults or ['gain off'])})"

    return (
        "The room's fields show channels that differ from the layout: "
        f"{', '.join(map(fault, found))}. Reseat those sensors, or correct the layout before "
        "source analysis."
    )
