"""Calibration: fitting the methods to an empty room, and matching the result to other data."""

from collections.abc import Collection

import numpy as np

from ...core.block import Array
from ...core.changes import Arrays, Calibration
from ...core.errors import ConfigError, OpmdError, listing
from ...core.layout import Layout
from ..framework.protocols import Calibrated, EmptyRoom, StageCalibration, UnmetRequirement
from ..stages.filter import Filter, filter_fields
from ..stages.registry import STAGES
from .spec import ChainSpec

# A sample clock that the hardware coerced, or a rate read from a time column, is this close.
_RATE_TOLERANCE = 1e-3


def fit_calibration(
    spec: ChainSpec, data: Array, bad: Collection[int] = (), created_ns: int = 0
) -> Calibration:
    """Fit to (channels, samples) of an unbroken empty-room recording.

    Every method that can be is fitted, so that one calibration suits any chain. It is an error if
    a stage that the user named cannot be, or if no stage of the chain can.
    """
    empty_room = _empty_room(spec, data, bad)
    fitted: dict[str, Arrays] = {}
    skipped: dict[str, str] = {}
    for name, stage in STAGES.items():
        if not issubclass(stage, Calibrated):
            continue
        try:
            if (arrays := stage.fit(spec.settings_of(name), empty_room)) is not None:
                fitted[name] = arrays
        except UnmetRequirement as reason:
            skipped[name] = str(reason)
    reasons = [skipped[name] for name in spec.names if name in skipped]
    if reasons and (spec.stages is not None or not fitted.keys() & set(spec.names)):
        raise OpmdError(" ".join(reversed(reasons)))
    names = np.array(spec.layout.names)[spec.layout.field_rows]
    return Calibration(
        channels=tuple(names.tolist()),
        rate=spec.rate,
        seconds=data.shape[1] / spec.rate,
        created_ns=created_ns,
        stages=fitted,
        unusable=tuple(names[~empty_room.usable].tolist()),
        skipped=skipped,
    )


def _empty_room(spec: ChainSpec, data: Array, bad: Collection[int]) -> EmptyRoom:
    rows = spec.layout.field_rows
    raw = data[rows].astype(float)
    usable = np.isfinite(raw).all(axis=1) & ~np.isin(rows, list(bad))
    raw[~usable] = 0
    usable &= (raw != raw[:, :1]).any(axis=1)
    if not usable.any():
        raise OpmdError(
            "No field channel of the empty room is usable: each is flat, railed or not finite. "
            "Check the sensors and record it again."
        )
    filtered = filter_fields(spec.settings_of(Filter.name), spec.rate, raw)
    return EmptyRoom(spec.layout, spec.rate, raw, filtered, usable, spec.names)


def match_calibration(
    calibration: Calibration, layout: Layout, rate: float
) -> dict[str, StageCalibration]:
    """Each method's arrays, matched to the field channels by exact name."""
    if abs(calibration.rate / rate - 1) > _RATE_TOLERANCE:
        raise ConfigError(
            f"The calibration was made at {calibration.rate:g} Hz, but the data is at {rate:g} Hz. "
            "Calibrate at the same rate, or give a file's true rate with --rate."
        )
    index = {name: at for at, name in enumerate(calibration.channels)}
    names = [layout.names[row] for row in layout.field_rows]
    if missing := [name for name in names if name not in index]:
        raise ConfigError(
            f"The calibration is for other channels: it has {listing(calibration.channels)} but "
            f"lacks {listing(missing)}. Run `opmd calibrate` on an empty room of these sensors."
        )
    order = np.array([index[name] for name in names], dtype=int)
    usable = np.array([name not in calibration.unusable for name in names], dtype=bool)
    return {
        name: StageCalibration(arrays, order, usable, calibration.created_ns)
        for name, arrays in calibration.stages.items()
    }
