"""The drift of a calibration: today's empty room against the one that was fitted."""

from dataclasses import dataclass

import numpy as np

from ...core.block import Array, Block
from ...core.changes import Calibration, Mask
from ...core.errors import OpmdError
from ...core.spans import masked_within
from ...dsp.chain.calibration import match_calibration
from ...dsp.chain.chain import Chain
from ...dsp.chain.spec import ChainSpec
from ...dsp.framework.protocols import good_fields
from ...dsp.numerics.spectra import amplitude_spectrum, sensor_band
from ...dsp.stages.fsssc.settings import FssscSettings
from ...pipeline.runner import apply_fixed
from .data import ReportData

_MAX_S, _MIN_S, _SETTLING_S = 60.0, 5.0, 2.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """An empty room beside a calibration, on the primaries that are good in both. In fT/√Hz."""

    calibration: Calibration
    names: list[str]
    floor_then: Array
    floor_now: Array
    """(channels,) in the bins of `sensor_band` that the calibration itself reads."""
    frequencies: Array
    raw: Array
    cleaned: Array
    """(bins,): RMS over the channels, before and after cleaning by the calibration alone."""


def compare(report: ReportData, calibration: Calibration) -> Comparison:
    recording, rate, layout = report.main, report.rate, report.main.layout
    fitted = match_calibration(calibration, layout, rate).get("fsssc")
    first, stop = max(report.segments(), key=lambda ends: ends[1] - ends[0])
    stop = min(stop, first + round(_MAX_S * rate))
    if fitted is None or stop - first < _MIN_S * rate:
        raise OpmdError(
            f"A comparison needs {_MIN_S:g} s of empty room, and a calibration that was long "
            "enough for fsssc. Record 60 s of each, or leave out --calibration."
        )
    masked = masked_within(report.bad, first, stop)
    bad = tuple(row for row, name in enumerate(layout.names) if name in masked)
    kept = layout.primary_fields() & good_fields(layout, bad, fitted)
    rows = layout.field_rows[kept]
    if not len(rows):
        raise OpmdError("No channel is good in both the recording and the calibration. Check both.")

    # With no learner and no guard, what the calibration does not know stays in.
    spec = ChainSpec(layout, rate, settings={"fsssc": FssscSettings(guard=False)})
    chain = Chain(spec, "clean", calibration)
    data, settled = recording.read(first, stop - first), round(_SETTLING_S * rate)
    cleaned = apply_fixed(chain, Block(data, first), [Mask(first, bad, bad)], rows)
    frequencies, raw = amplitude_spectrum(1e15 * data[rows, settled:], rate)
    residual = amplitude_spectrum(1e15 * cleaned[:, settled:], rate)[1]
    low_hz, high_hz = sensor_band(rate)
    return Comparison(
        calibration,
        names=[layout.names[row] for row in rows],
        floor_then=1e15 * fitted.arrays["levels"][fitted.order][kept] / np.sqrt(rate / 2),
        floor_now=np.median(raw[:, (low_hz <= frequencies) & (frequencies <= high_hz)], axis=1),
        frequencies=frequencies,
        raw=np.sqrt((raw**2).mean(axis=0)),
        cleaned=np.sqrt((residual**2).mean(axis=0)),
    )
