"""The sensors' positions, axes and gains from known coils, as a layout in place of the nominal."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError, listing, suggest
from ...core.layout import Layout
from ...dsp.coils.alignment import (
    calibrated_layout,
    frame_conflict,
    nominal_frame,
    on_nominal_side,
    sensor_groups,
    with_nominal_signs,
)
from ...dsp.coils.known_coils import KnownCoils, halo, measure_responses
from ...dsp.coils.sensors import MIN_COILS, fit_sensors
from ...formats.mne.read import is_fif
from ...formats.mne.write import save_layout_fif
from ...formats.tables.coils import read_coils
from ...formats.tables.positions import write_positions
from .data import CoilData

# No slot lets a sensor be this far off, in metres and degrees.
_MAX_SHIFT_M, _MAX_TURN_DEG = 0.015, 30.0


@dataclass(frozen=True, eq=False)
class SensorCalibration:
    """The fitted layout, beside the nominal one."""

    layout: Layout
    nominal: Layout
    failures: Mapping[str, str]
    """By channel, why it has no position."""
    in_nominal_frame: bool
    uncertainty_m: float
    """The median standard error of the positions."""
    warnings: Sequence[str]

    def lines(self) -> Iterator[str]:
        layout, count = self.layout, int(self.layout.placed.sum())
        frame = "the nominal layout" if self.in_nominal_frame else "the coils"
        yield (
            f"Fitted {count} of {len(layout.field_rows)} channels, in the frame of {frame}, to "
            f"±{1e3 * self.uncertainty_m:.2f} mm at the median."
        )
        changes = {"Gain (%)": [100 * abs((c.gain or 1) - 1) for c in layout.channels]}
        if self.in_nominal_frame:
            shifts, turns = _changes(layout, self.nominal)
            changes = {"Position (mm)": 1e3 * shifts, "Axis (degrees)": turns} | changes
        yield "From nominal      Median  Largest"
        for label, values in changes.items():
            values = np.where(layout.placed, values, np.nan)
            worst = listing([layout.names[np.nanargmax(values)]])
            yield f"{label:<16}{np.nanmedian(values):8.1f}{np.nanmax(values):9.1f}  {worst}"
        by_reason = defaultdict(list)
        for name, reason in self.failures.items():
            by_reason[reason].append(name)
        for reason, names in by_reason.items():
            yield f"No position ({reason}): {listing(names, limit=len(names))}."

    def write(self, path: Path, data: CoilData) -> None:
        if is_fif(path):
            template = data.info if self.in_nominal_frame else None
            save_layout_fif(path, self.layout, data.rate, template)
        else:
            write_positions(path, (c for c in self.layout.channels if c.is_field))


def known_coils(name: str, marker: str | None, drive: str | None) -> KnownCoils:
    """The preset `halo`, or the coils of a table. `marker` and `drive` overrule their own."""
    if name.lower() == "halo":
        coils = halo()
    else:
        positions, moments, frequencies, drives = zip(*read_coils(Path(name)), strict=True)
        coils = KnownCoils(np.array(positions), np.array(moments), frequencies, drives)
    drives = [drive] * len(coils.drives) if drive else coils.drives
    coils = replace(coils, marker=marker or coils.marker, drives=drives)
    if len(drives) < MIN_COILS:
        raise ConfigError(f"{name} has {len(drives)} coils. A sensor needs at least {MIN_COILS}.")
    apart = {*zip(coils.frequencies, drives, strict=True)}
    if len(apart) < len(drives) and not coils.marker:
        raise ConfigError(
            f"Some coils of {name} share a frequency and a drive. If they take turns, name the "
            "channel that marks each turn with --marker."
        )
    return coils


def require_inputs(layout: Layout, coils: KnownCoils) -> list[str]:
    """The names of the marker and the drives, all of which the data must have."""
    names = list(dict.fromkeys(filter(None, (coils.marker, *coils.drives))))
    others = [channel.name for channel in layout.channels if not channel.is_field]
    for name in names:
        if name not in layout.names:
            what = "marker" if name == coils.marker else "drive"
            raise ConfigError(
                f"There is no channel {name!r} with the coils' {what}. Name it with --{what}. "
                f"{suggest(name, others) if others else 'These data have field channels only.'}"
            )
    if None in coils.drives and not layout.placed.any():
        raise ConfigError(
            "With no drive recorded, each coil's sign is unknown. Give nominal positions in the "
            "coils' frame with --layout, or name the drives."
        )
    return names


def calibrate_sensors(data: CoilData, coils: KnownCoils) -> SensorCalibration:
    """Refuses if under half of the primaries can be fitted."""
    nominal, rows = data.layout, data.layout.field_rows
    inputs = {name: data.samples[nominal.index(name)] for name in require_inputs(nominal, coils)}
    responses = measure_responses(data.samples[rows], data.limits(rows), inputs, data.rate, coils)
    responses = with_nominal_signs(responses, coils, nominal)
    found = fit_sensors(responses, coils, sensor_groups(nominal))
    failures = {nominal.names[rows[at]]: why for at, why in sorted(found.failures.items())}
    live = [why for why in failures.values() if why != "flat or saturated"]
    if sum(len(fit.rows) for fit in found.sensors) <= len(live):
        examples = listing((f"{name} ({why})" for name, why in failures.items()), limit=4)
        raise OpmdError(
            f"{len(failures)} of {len(rows)} channels cannot be fitted: {examples}. Check the "
            "coils' places, order and moments, and the unit and gain of the data and the drive."
        )
    fits = on_nominal_side(found.sensors, coils, nominal)
    conflict = frame_conflict(fits, nominal)
    transform = None if conflict else nominal_frame(fits, nominal)
    layout = calibrated_layout(nominal, fits, np.eye(4) if transform is None else transform)
    warnings = [f"{conflict} The result is in the frame of the coils."] if conflict else []
    if transform is None:
        # Where the head was among the nominal sensors says nothing in another frame.
        layout = Layout(layout.channels)
    else:
        warnings += _surprises(layout, nominal)
    uncertainty = float(np.median([fit.uncertainty_m for fit in fits]))
    return SensorCalibration(
        layout, nominal, failures, transform is not None, uncertainty, warnings
    )


def _changes(layout: Layout, nominal: Layout) -> tuple[Array, Array]:
    """(channels,): the distances in metres and the angles in degrees; NaN if either is unknown."""
    cosines = (layout.orientations * nominal.orientations).sum(axis=1).clip(-1, 1)
    shifts = np.linalg.norm(layout.positions - nominal.positions, axis=1)
    return shifts, np.degrees(np.arccos(cosines))


def _surprises(layout: Layout, nominal: Layout) -> Iterator[str]:
    shifts, turns = _changes(layout, nominal)
    moved, inverted = shifts > _MAX_SHIFT_M, turns > 180 - _MAX_TURN_DEG
    if inverted.sum() > 0.75 * np.isfinite(turns).sum():
        yield (
            "Nearly every axis is the opposite of the nominal one. If the drive's polarity is "
            "reversed, the fitted axes are too, and with them the sign of every source."
        )
        inverted[:] = False
    for chosen, what in (
        (moved, "are not in the slots that the nominal layout has for them"),
        (inverted & ~moved, "are inverted against the nominal layout"),
        ((turns > _MAX_TURN_DEG) & (turns <= 180 - _MAX_TURN_DEG) & ~moved, "are turned far"),
    ):
        if names := [layout.names[row] for row in np.flatnonzero(chosen)]:
            yield f"These channels {what}, which the new one corrects: {listing(names, 32)}."
