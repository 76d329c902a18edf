"""The device-to-head transform, from head coils and the points that a digitiser took of them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError, listing
from ...core.frames import FIDUCIALS, transformed
from ...core.layout import Layout
from ...dsp.coils.dipoles import Pickups
from ...dsp.coils.head_coils import MIN_CHANNELS, CoilFit, find_patterns, fit_coil
from ...dsp.coils.matching import Match, fits, likely_cause, match_coils, weighted_transform
from ...dsp.geometry.checks import geometry_warnings
from ...dsp.geometry.displacement import as_motion, displacement_rows
from ...formats.mne.coils import head_coil_frequencies, pickup_coils, read_digitised
from ...formats.mne.info import to_info
from ...formats.mne.read import is_fif
from ...formats.tables.points import read_points
from .data import CoilData

log = logging.getLogger(__name__)

MAX_COILS = 12
# A dipole further than this from every sensor is a source in the room.
_MAX_DISTANCE_M = 0.1
_WANDERED_M = 0.002


@dataclass(frozen=True, eq=False)
class HeadFit:
    """The coils that were found, and the head's place if they give it."""

    coils: list[CoilFit]
    faults: list[str | None]
    """For each coil, why it was not used."""
    digitised: Array
    """(coils, 3) in the head's frame."""
    match: Match | None = None
    """Its pairs number the coils as `coils` does."""
    layout: Layout | None = None
    """The data's, with the head in its place. None after a refusal, or with nothing digitised."""
    refusal: str | None = None
    warnings: Sequence[str] = ()

    def partners(self) -> dict[int, int]:
        """The match's pairs, and the nearest partners of the good coils that it left out."""
        if not (match := self.match):
            return {}
        spare = [at for at, fault in enumerate(self.faults) if not fault and at not in match.pairs]
        free = [at for at in range(len(self.digitised)) if at not in match.pairs.values()]
        moved = transformed(match.device_to_head, [self.coils[at].position for at in spare])
        apart = scipy.spatial.distance.cdist(moved, self.digitised[free])
        nearest = zip(*scipy.optimize.linear_sum_assignment(apart), strict=True)
        return dict(sorted((match.pairs | {spare[a]: free[b] for a, b in nearest}).items()))

    def facts(self) -> dict[str, Any]:
        """As plain values, in metres. Coils are numbered from 1."""
        partners, used = self.partners(), self.match.pairs if self.match else {}
        coils = [
            {
                "hz": coil.hz,
                "position": coil.position.tolist(),
                "goodness": coil.goodness,
                "uncertainty": coil.uncertainty_m,
                "digitised": partners[at] + 1 if at in partners else None,
                "fault": fault or ("does not match" if used and at not in used else None),
            }
            for at, (coil, fault) in enumerate(zip(self.coils, self.faults, strict=True))
        ]
        distances = [
            {
                "coils": [a + 1, b + 1],
                "fitted": float(np.linalg.norm(self.coils[a].position - self.coils[b].position)),
                "digitised": float(np.linalg.norm(self.digitised[c] - self.digitised[d])),
            }
            for (a, c), (b, d) in combinations(partners.items(), 2)
        ]
        transform = None if self.layout is None else self.layout.device_to_head
        return {
            "coils": coils,
            "distances": distances,
            "device_to_head": transform,
            "refusal": self.refusal,
            "warnings": list(self.warnings),
        }

    def lines(self) -> Iterator[str]:
        facts = self.facts()
        yield "Coil      Hz   x (mm)   y (mm)   z (mm)   ± (mm)  Goodness  Digitised"
        for number, coil in enumerate(facts["coils"], 1):
            lengths = "".join(f"{1e3 * x:9.1f}" for x in (*coil["position"], coil["uncertainty"]))
            rest = f"{coil['goodness']:10.4f}{coil['digitised'] or '-':>11}  {coil['fault'] or ''}"
            yield f"{number:4}{coil['hz']:8.5g}{lengths}{rest}".rstrip()
        if facts["distances"]:
            yield "Coils  Fitted (mm)  Digitised (mm)  Error (mm)"
        for pair in facts["distances"]:
            fitted, digitised = 1e3 * pair["fitted"], 1e3 * pair["digitised"]
            name = "-".join(map(str, pair["coils"]))
            yield f"{name:>5}{fitted:13.1f}{digitised:16.1f}{fitted - digitised:+12.1f}"
        if self.match and (transform := facts["device_to_head"]):
            count, rms_mm = len(self.match.pairs), 1e3 * self.match.rms_m
            yield f"Device to head, in metres. The {count} coils match to {rms_mm:.1f} mm RMS."
            yield from ("".join(f"{value:10.5f}" for value in row) for row in transform)


def read_head(path: Path) -> Layout:
    """Digitised points from a table or a FIF file. With no coils listed, they are the fiducials."""
    head = read_digitised(path) if is_fif(path) else read_points(path)
    if head.head_transform() is None:
        raise OpmdError(
            f"{path} lacks the three fiducials that define the head's frame, or has them on one "
            "line. Add the rows `nasion`, `lpa` and `rpa`."
        )
    if not head.head_coils and len(head.fiducials) == len(FIDUCIALS):
        log.info("%s lists no coils, so they are taken to be at the fiducials.", path)
        head = replace(head, head_coils=tuple(head.fiducials[name] for name in FIDUCIALS))
    if not 3 <= len(head.head_coils) <= MAX_COILS:
        raise OpmdError(
            f"{path} has {len(head.head_coils)} coils. Give 3 to {MAX_COILS}, in rows called "
            "`coil1`, `coil2` and so on."
        )
    return head


def require_sensors(layout: Layout) -> Array:
    """The rows of the channels that head coils are fitted to."""
    rows = layout.field_rows[layout.primary_fields(placed=True)]
    if len(rows) < MIN_CHANNELS:
        raise ConfigError(
            f"A coil needs {MIN_CHANNELS} primaries with a position, and there are {len(rows)}. "
            "Give their positions with --layout."
        )
    return rows


def locate_head(
    data: CoilData,
    frequencies: Sequence[float] = (),
    head: Layout | None = None,
    min_goodness: float = 0.9,
    limit_m: float = 0.005,
) -> HeadFit:
    """Fit the coils, and match them to those of `head`, which by default are the data's own."""
    layout, rows = data.layout, require_sensors(data.layout)
    head = layout if head is None else head
    to_head = head.head_transform()
    digitised = transformed(np.eye(4) if to_head is None else to_head, head.head_coils)
    if to_head is None or not 3 <= len(digitised) <= MAX_COILS:
        digitised = digitised[:0]
    frequencies = frequencies or (head_coil_frequencies(data.info) if data.info else ())
    if not (frequencies := list(dict.fromkeys(frequencies))):
        raise ConfigError("Give the coils' frequencies with --hz; one, if they take turns.")
    pickups = _pickups(data, rows)
    samples, limits = data.samples[rows], data.limits(rows)
    patterns = find_patterns(samples, limits, data.rate, frequencies, len(digitised) or None)
    coils = [coil for pattern in patterns if (coil := fit_coil(pattern, pickups))]
    faults = [_fault(coil, layout.positions[rows], min_goodness, limit_m) for coil in coils]
    good = [at for at, fault in enumerate(faults) if not fault]
    found = HeadFit(coils, faults, digitised, warnings=_doubtful(coils, good, layout, rows))
    if len(good) < (3 if len(digitised) else 1):
        return replace(found, refusal=_too_few(len(good), len(coils), layout))
    if not len(digitised):
        return found

    fitted = np.array([coils[at].position for at in good])
    try:
        match = match_coils(fitted, digitised, layout.positions[rows], good, limit_m)
    except OpmdError as error:
        return replace(found, refusal=str(error))
    found = replace(found, match=replace(match, pairs={good[a]: b for a, b in match.pairs.items()}))
    if not fits(match, fitted, digitised, limit_m):
        cause = likely_cause(fitted, digitised, limit_m)
        refusal = f"The coils do not match the digitised ones within {1e3 * limit_m:g} mm. {cause}"
        return replace(found, refusal=refusal)
    covariances = np.array([coils[at].covariance for at in good])
    transform = weighted_transform(match, fitted, digitised, covariances)
    warnings = [*found.warnings]
    if unused := sorted({*range(len(digitised))} - {*match.pairs.values()}):
        warnings.append(
            f"Digitised coil {listing(str(at + 1) for at in unused)} was left out, so the others "
            "are checked less well. It may be off, or have moved since it was digitised."
        )
    if track := displacement_rows(layout):
        # The layout has the head where its track counts from, and not where it was just now.
        moves = np.nan_to_num(data.samples[track])
        transform = transform @ as_motion(np.median(moves, axis=1))
        if np.linalg.norm(moves.std(axis=1) * np.repeat((1, 0.1), 3)) > _WANDERED_M:
            warnings.append("The head moved within the array while the coils ran. Run them again.")
    placed = replace(head.with_head_at(transform), channels=layout.channels)
    return replace(found, layout=placed, warnings=warnings + geometry_warnings(placed))


def _pickups(data: CoilData, rows: Array) -> Pickups:
    layout = data.layout
    if data.info is None:
        return Pickups(layout.positions[rows, None], layout.orientations[rows, None])
    return Pickups(*pickup_coils(to_info(layout, data.rate, template=data.info), rows))


def _fault(coil: CoilFit, sensors: Array, min_goodness: float, limit_m: float) -> str | None:
    if not coil.goodness >= min_goodness:
        return "poor fit"
    if np.linalg.norm(sensors - coil.position, axis=1).min() > _MAX_DISTANCE_M:
        return "far from the sensors"
    return None if coil.uncertainty_m <= limit_m else "too uncertain"


def _doubtful(coils: list[CoilFit], good: list[int], layout: Layout, rows: Array) -> list[str]:
    """A warning of the channels that disagree with the others about more than one coil."""
    counts = np.zeros(len(rows))
    for at in good:
        counts[coils[at].outliers] += 1
    if not (names := [layout.names[row] for row in rows[counts > 1]]):
        return []
    return [f"{listing(names)} disagreed with the other channels. Check their places and axes."]


def _too_few(good: int, found: int, layout: Layout) -> str:
    remedy = " ".join(geometry_warnings(Layout(layout.channels))) or (
        "Check that the coils ran at these frequencies, away from the room's lines, and that the "
        "layout is this helmet's."
    )
    if not found:
        return f"No coil was found. {remedy}"
    return f"Only {good} of the {found} coils that were found fit well, and 3 are needed. {remedy}"
