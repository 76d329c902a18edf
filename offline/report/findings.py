"""The report's findings, as plain sentences."""

from collections import defaultdict

import numpy as np

from ...core.errors import listing
from ...dsp.metrics import BAND_HZ
from ...dsp.plausibility import plausibility_warnings
from ...dsp.stages.gradiometer import Gradiometer
from .calibration_drift import Comparison
from .data import ReportData
from .spectral_summary import SpectralSummary, find_lines

# These only decide what is mentioned. They were chosen by judgement, and neither derived nor tuned.
# tests/offline/report checks on the `paper` rig that an unchanged room passes the last two, and
# that a new line and a sensor with 2.5 times its noise do not.
_MAX_FLOOR_FT = 50.0  # In fT/√Hz: about three times a good OPM's.
_MAX_FLOOR_OVER_MEDIAN = 3
_MAX_POWER_GAIN = 1.2  # Of one channel, by the cleaning.
_MIN_RESIDUAL_PEAK = 5  # In amplitude, over the floor nearby.
_MIN_NEW_PEAK = 2  # The same, after cleaning by an earlier calibration alone.
_MAX_FLOOR_CHANGE = 1.5  # Of one sensor, either way, since the calibration.
_CHECK_CLEANING = "Check their positions and axes, and clean with a recent empty room."


def needing_attention(report: ReportData, summary: SpectralSummary) -> list[str]:
    """A sentence for each loss, bad channel, excess of noise, burst or skipped stage."""
    sentences = [*report.main.warnings, *plausibility_warnings(report.main), *_losses(report)]
    sentences += _bad_channels(report)
    if summary.measured.any():
        sentences += _noise(report, summary)
    else:
        sentences.append("No channel was good for long enough to measure its spectrum.")
    if times := _times(report, "burst"):
        sentences.append(f"Bursts spoilt the cleaned data at {times} s. Drop those trials.")
    last = list(report.recordings.values())[-1]
    if last.is_cleaned:
        # On an array with no references, it is no news that the gradiometer was skipped.
        expected = [] if len(last.layout.rows("reference")) else [Gradiometer.name]
        sentences += [
            f"The stage {stage.get('name')} was skipped at the start. {stage['aside']}"
            for stage in last.details.get("Chain") or ()
            if isinstance(stage, dict) and stage.get("aside") and stage.get("name") not in expected
        ]
    return sentences


def in_brief(report: ReportData, summary: SpectralSummary) -> list[str]:
    """The recording's size, noise floor, strongest lines, shielding, notes and repairs."""
    channels = f"{len(report.layout)} primary channels"
    sentences = [f"{report.duration_s:.4g} s of {channels} at {report.rate:g} Hz."]
    if not summary.measured.any():
        return sentences
    floors = np.median(summary.floor[:, summary.measured], axis=1)
    sentences.append(f"The median channel's floor is {floors[-1]:.3g} fT/√Hz.")
    if lines := find_lines(summary.frequencies, summary.typical[0]):
        sentences.append(f"The strongest lines in the recording are at {_frequencies(lines)}.")
    if len(report.recordings) > 1:
        before, after = np.linalg.norm(summary.typical[:, summary.band], axis=1)
        sentences.append(
            f"Cleaning shields by a factor of {before / after:.3g} "
            f"({20 * np.log10(before / after):.0f} dB) over {BAND_HZ[0]:g}-{BAND_HZ[1]:g} Hz. That "
            "says nothing of the brain signal kept: `opmd compare` measures that."
        )
    last = list(report.recordings.values())[-1]
    for stage in last.details.get("Chain") or () if last.is_cleaned else ():
        if isinstance(stage, dict) and isinstance(notes := stage.get("notes"), list):
            sentences += [f"From {stage.get('name')}, at the start: {note}" for note in notes]
    if times := _times(report, "repair"):
        sentences.append(f"Transients were repaired at {times} s. Those trials can be kept.")
    return sentences


def _times(report: ReportData, kind: str) -> str:
    """The seconds at which such events began, but for those of `fast`. Empty if there are none."""
    events = (e for e in report.of_kind(kind) if e.fields.get("stream") != "fast")
    seconds = dict.fromkeys(f"{report.seconds(event.sample):.0f}" for event in events)
    return listing(seconds) if seconds else ""


def _losses(report: ReportData) -> list[str]:
    segments = report.segments()
    if not (lost := report.stop - report.first - sum(b - a for a, b in segments)):
        return []
    start = segments[0][1] if segments[0][0] == report.first else report.first
    return [
        f"{lost} samples ({lost / report.rate:.3g} s) were lost, the first at "
        f"{report.seconds(start):.1f} s. They are zeros in the files, and left out here."
    ]


def _bad_channels(report: ReportData) -> list[str]:
    seconds: dict[tuple[str, str], float] = defaultdict(float)
    for span in report.bad:
        reason = span.event.fields.get("reason", "bad")
        seconds[span.channel, reason] += (span.stop - span.first) / report.rate
    bad = [f"{name} ({reason}, {length:.3g} s)" for (name, reason), length in seconds.items()]
    warned = {e.fields["channel"]: None for e in report.of_kind("channel") if "warning" in e.fields}
    sentences = [f"Bad channels: {listing(bad)}."] if bad else []
    if warned:
        sentences.append(f"The field left the sensors' linear range on {listing(warned)}.")
    return sentences


def _noise(report: ReportData, summary: SpectralSummary) -> list[str]:
    floor, names = summary.floor[-1], report.layout.names
    usual = np.median(floor[summary.measured])
    sentences = []
    if usual > _MAX_FLOOR_FT:
        sentences.append(
            f"The floor is high, at {usual:.3g} fT/√Hz, where a good OPM gives about 15. Check the "
            "shielding, the zeroing and the gain."
        )
    rows, limit = np.argsort(-floor), _MAX_FLOOR_OVER_MEDIAN * usual
    if noisy := [f"{names[at]} ({floor[at]:.0f})" for at in rows if floor[at] > limit]:
        sentences.append(f"Over three times the median floor, in fT/√Hz: {listing(noisy)}.")
    if len(report.recordings) > 1:
        before, after = summary.power[:, :, summary.band].sum(axis=2)
        if worse := [names[at] for at in np.flatnonzero(after > _MAX_POWER_GAIN * before)]:
            sentences.append(f"Cleaning added noise to {listing(worse)}. {_CHECK_CLEANING}")
        if lines := find_lines(summary.frequencies, summary.typical[-1], _MIN_RESIDUAL_PEAK):
            sentences.append(
                f"After cleaning, peaks remain at {_frequencies(lines)}. Unless they come from the "
                "head, find their source, or name their bands in fsssc.remove_hz."
            )
    return sentences


def changes_since(comparison: Comparison) -> list[str]:
    """A sentence for the sensors, and one for the room, if they differ from the calibration's."""
    sentences = []
    ratio, limit = comparison.floor_now / comparison.floor_then, _MAX_FLOOR_CHANGE
    for word, changed in (("noisier", ratio > limit), ("quieter", ratio < 1 / limit)):
        if names := [f"{comparison.names[i]} (×{ratio[i]:.2g})" for i in np.flatnonzero(changed)]:
            sentences.append(f"These are {word} than in the calibration: {listing(names)}.")
    if lines := find_lines(comparison.frequencies, comparison.cleaned, _MIN_NEW_PEAK):
        sentences.append(
            f"The room has changed: the calibration does not account for what is at "
            f"{_frequencies(lines)}. Find the source, or calibrate again."
        )
    return sentences


def _frequencies(lines: list[tuple[float, float]]) -> str:
    return ", ".join(f"{hz:.4g}" for hz, _ in sorted(lines[:6])) + " Hz"
