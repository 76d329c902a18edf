"""Scoring the demo's recording against the simulator's truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.block import Array, Block
from ...core.errors import OpmdError
from ...drivers.simulator import Simulation
from ...dsp import metrics
from ...dsp.numerics.spectra import amplitude_spectrum
from ...dsp.stages.filter import FilterSettings, filter_fields
from ...formats.readers import open_recording
from ...pipeline.config.schema import load_config
from ...pipeline.runner import Runner
from .session import Demo

_MOST_S = 80.0


@dataclass(frozen=True, eq=False)
class Scores:
    span_s: tuple[float, float]
    rows: list[tuple[str, str, str]]
    """The name, value and meaning of each score."""
    hz: Array
    spectra: dict[str, Array]
    """By label, the RMS over the primaries in fT/√Hz."""

    def lines(self) -> Iterator[str]:
        start, stop = self.span_s
        yield f"The recorded clean stream against the simulator's truth, {start:.3g}-{stop:.3g} s:"
        yield from (
            f"  {name:<21}{value:>7}   {meaning}".rstrip() for name, value, meaning in self.rows
        )


def score_demo(demo: Demo) -> Scores:
    simulation = Simulation(demo.settings)
    layout, rate = simulation.layout, simulation.rate
    with open_recording(demo.run.stream("clean")) as recording:
        if recording.first or recording.samples < rate:
            raise OpmdError(
                f"{recording.path} lacks the run's first second, so it cannot be scored."
            )
        recorded = recording.read(0, min(recording.samples, round(_MOST_S * rate)))
    samples = recorded.shape[1]
    settled = round(min(metrics.SETTLING_S * rate, samples / 2))
    parts, rows = simulation.next(samples), layout.rows("primary")

    def filtered(data: Array) -> Array:
        return filter_fields(FilterSettings(), rate, data[rows])[:, settled:]

    def cleaned_again(data: Array) -> Array:
        runner = Runner(load_config(), layout, rate, "clean", demo.calibration)
        return np.hstack([block.data for block in runner.run([Block(data, 0)])])[rows, settled:]

    raw, brain, noise = filtered(parts.data), filtered(parts.brain), filtered(parts.noise)
    clean, hum = recorded[rows, settled:], simulation.intrinsic_row
    # Both signs go through the same offline pipeline: the live one may have been recalibrated.
    distortion = metrics.distortion(
        cleaned_again(parts.data), cleaned_again(parts.flipped), brain, rate
    )
    untreated, mains = metrics.error(raw, brain, noise, rate), demo.settings.mains_hz
    scores = [
        (
            "Error",
            f"{metrics.error(clean, brain, noise, rate):.2f}",
            f"{untreated:.0f} untreated; at 1 only the sensors' own noise is left",
        ),
        ("Distortion", f"{distortion:.3f}", "at 0 the brain signal is untouched"),
        ("Shielding factor", f"{metrics.shielding_factor(raw, clean, rate):.0f}", "over 2-100 Hz"),
        (
            "Shielding at mains",
            f"{metrics.line_shielding(raw, clean, rate, (mains - 2, mains + 2)):.0f}",
            f"{mains:g} Hz",
        ),
        (
            "Shielding at 7-9 Hz",
            f"{metrics.line_shielding(raw[hum], clean[hum], rate, (7, 9)):.0f}",
            f"on the faulty sensor {layout.names[hum]}",
        ),
    ]
    curves = {
        "Raw": raw,
        "Cleaned": clean,
        "Brain and sensor noise": brain + noise,
        "Sensor noise": noise,
    }
    hz, amplitude = amplitude_spectrum(1e15 * np.array([*curves.values()]), rate)
    spectra = dict(zip(curves, np.sqrt((amplitude**2).mean(axis=1)), strict=True))
    return Scores((settled / rate, samples / rate), scores, hz, spectra)
