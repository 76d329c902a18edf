"""The scores of the demo's recording against the simulator's truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...dsp import metrics
from ...dsp.numerics.spectra import amplitude_spectrum
from ...formats.readers import open_recording
from ...offline.scoring import SimulatedRecording, clean_array
from ...pipeline.config.schema import load_config
from ...pipeline.runner import Runner
from .session import Demo

_MAX_SCORED_S = 80.0


@dataclass(frozen=True, eq=False)
class DemoScores:
    """The table of scores that the demo prints, and the spectra that it draws."""

    span_s: tuple[float, float]
    rows: list[tuple[str, str, str]]
    """The name, value and meaning of each score."""
    frequencies: Array
    spectra: dict[str, Array]
    """By label, the RMS over the primaries in fT/√Hz."""

    def lines(self) -> Iterator[str]:
        start, stop = self.span_s
        yield f"The recorded clean stream against the simulator's truth, {start:.3g}-{stop:.3g} s:"
        for name, value, meaning in self.rows:
            yield f"  {name:<21}{value:>7}   {meaning}".rstrip()


def score_demo(demo: Demo) -> DemoScores:
    """Simulate the demo's scene again, for its truth, and score what was recorded of it."""
    with open_recording(path := demo.run.stream("clean")) as recording:
        rate = recording.rate
        if recording.first or recording.samples < rate:
            raise OpmdError(f"{path} lacks the run's first second, so it cannot be scored.")
        recorded = recording.read(0, min(recording.samples, round(_MAX_SCORED_S * rate)))
    seconds = recorded.shape[1] / rate
    scene = SimulatedRecording(demo.settings, seconds)

    def clean_again(data: Array) -> Array:
        runner = Runner(load_config(), scene.layout, rate, "clean", demo.calibration)
        return clean_array(runner, data)

    # Both signs go through the same offline pipeline: the live one may have been recalibrated.
    distortion = scene.score(clean_again).distortion
    untreated = scene.filtered(scene.parts.data)
    raw, clean = scene.scored(untreated), scene.scored(recorded)
    mains_hz, faulty = demo.settings.mains_hz, scene.simulation.intrinsic_row
    at_mains = metrics.line_shielding(raw, clean, rate, (mains_hz - 2, mains_hz + 2))
    at_fault = metrics.line_shielding(raw[faulty], clean[faulty], rate, (7, 9))
    scale = f"{scene.error(untreated):.0f} untreated; at 1 only the sensors' own noise is left"
    sensor = scene.layout.names[faulty]
    rows = [
        ("Error", f"{scene.error(recorded):.2f}", scale),
        ("Distortion", f"{distortion:.3f}", "at 0 the brain signal is untouched"),
        ("Shielding factor", f"{metrics.shielding_factor(raw, clean, rate):.0f}", "over 2-100 Hz"),
        ("Shielding at mains", f"{at_mains:.0f}", f"{mains_hz:g} Hz"),
        ("Shielding at 7-9 Hz", f"{at_fault:.0f}", f"on the faulty sensor {sensor}"),
    ]
    noise = scene.truth("noise")
    ideal = scene.truth("brain") + noise
    curves = {"Raw": raw, "Cleaned": clean, "Brain and sensor noise": ideal, "Sensor noise": noise}
    frequencies, amplitude = amplitude_spectrum(1e15 * np.array([*curves.values()]), rate)
    spectra = dict(zip(curves, np.sqrt((amplitude**2).mean(axis=1)), strict=True))
    return DemoScores((scene.settled / rate, seconds), rows, frequencies, spectra)
