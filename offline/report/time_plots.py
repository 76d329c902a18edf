"""The report's figures over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...core.block import Array
from ...core.layout import Layout
from ...dsp.geometry.head import Head, find_sphere
from .data import ReportData
from .drawing import CLEANED, FOURTH, GREY, RAW, THIRD, colour_of, name_channels, new_figure
from .spectral_summary import TrialAverage

_TRACE_S, _TRACES, _MAX_ROWS = 3.0, 16, 40
_TOPOMAP: dict[str, Any] = {"sphere": 0.1, "cmap": "RdBu_r", "extrapolate": "local", "show": False}


def traces(report: ReportData) -> Figure | None:
    """A few seconds from the middle of the longest segment, on channels spread over the array."""
    first, stop = max(report.segments(), key=lambda ends: ends[1] - ends[0])
    samples = min(stop - first, round(_TRACE_S * report.rate))
    first = (first + stop - samples) // 2
    good = np.flatnonzero(report.good(first, first + samples))
    if not len(good):
        return None
    rows = good[np.linspace(0, len(good) - 1, min(_TRACES, len(good))).astype(int)]
    data = report.read(first, first + samples)[:, rows]
    data -= data.mean(axis=2, keepdims=True)
    times = report.seconds(first) + np.arange(samples) / report.rate
    figure, panels = new_figure(1, len(data), height=2 + 0.25 * len(rows), sharey=True)
    for axes, label, shown in zip(panels, report.recordings, data, strict=True):
        step = _round_number(0.7 * np.median(np.ptp(shown, axis=1)))
        stacked = np.arange(len(rows)) - shown.T / step
        axes.plot(times, stacked, color=colour_of(label), linewidth=0.4)
        size = f"{step / 1000:g} pT" if step >= 1000 else f"{step:g} fT"
        axes.set(title=f"{label}: {size} between traces", xlabel="Time (s)")
        axes.set(xlim=(times[0], times[-1]), ylim=(len(rows), -1))
    name_channels(panels[0].yaxis, [report.layout.names[row] for row in rows])
    return figure


def _round_number(value: float) -> float:
    decade = 10 ** np.floor(np.log10(max(value, 1e-9)))
    return float(next(step * decade for step in (1, 2, 5, 10) if step * decade >= value))


def timeline(report: ReportData) -> Figure | None:
    """One row for each kind of event, trigger code and bad channel."""
    rows: dict[str, tuple[str, list[tuple[int, int]]]] = {}
    colours = {"gap": "black", "burst": FOURTH, "repair": GREY, "marker": THIRD, "model": GREY}
    for kind, colour in colours.items():
        if events := report.of_kind(kind):
            spans = [(event.sample, event.fields.get("samples", 0)) for event in events]
            rows[f"{kind}s"] = colour, spans
    for name, onsets in list(report.triggers().items())[:8]:
        rows[name] = CLEANED, [(onset, 0) for onset in onsets]
    for span in report.bad:
        name = f"{span.channel} ({span.event.fields.get('reason')})"
        rows.setdefault(name, (RAW, []))[1].append((span.first, span.stop - span.first))
    if not (rows := dict(list(rows.items())[:_MAX_ROWS])):
        return None
    figure, (axes,) = new_figure(height=1 + 0.25 * len(rows))
    for row, (colour, spans) in enumerate(rows.values()):
        bars = [(report.seconds(first), samples / report.rate) for first, samples in spans]
        axes.broken_barh(bars, (row - 0.35, 0.7), color=colour, linewidth=0.8)
    axes.set(xlim=(0, report.duration_s), ylim=(len(rows) - 0.5, -0.5), xlabel="Time (s)")
    name_channels(axes.yaxis, list(rows))
    return figure


def removed(report: ReportData) -> Figure | None:
    """The bands that each model removed, for as long as it was in force."""
    models = report.of_kind("model")
    ends = [event.sample for event in models[1:]] + [report.stop]
    figure, (axes,) = new_figure(height=3.5)
    kinds = {"calibration": GREY, "live": CLEANED, "sensor": RAW}
    labels = {GREY: "From the calibration", CLEANED: "Learnt live", RAW: "From one sensor"}
    for event, end in zip(models, ends, strict=False):
        span = [(report.seconds(event.sample), (end - event.sample) / report.rate)]
        for part in event.fields.get("removing") or ():
            colour = kinds.get(part.get("source"), kinds.get(part.get("origin"), GREY))
            band = (part["low_hz"] - 0.5, part["high_hz"] - part["low_hz"] + 1)
            order = list(kinds.values()).index(colour)
            label = labels.pop(colour, None)
            axes.broken_barh(span, band, facecolor=colour, label=label, zorder=order + 1)
    if not axes.collections:
        return None
    axes.set(xlim=(0, report.duration_s), xlabel="Time (s)", ylabel="Frequency (Hz)")
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def evoked_response(report: ReportData, evoked: TrialAverage) -> Figure:
    """Every channel's average, and the radial field where the last recording's is largest."""
    from mne.viz import plot_topomap

    good = np.isfinite(evoked.average.sum(axis=(0, 2)))
    size = np.sqrt((evoked.average[:, good] ** 2).mean(axis=1))
    peak = int(np.argmax(size[-1] * (evoked.times > 0)))
    rows, signs, places = _radial_channels(report.layout, good)
    count, mapped = len(size), len(rows) >= 4
    options = {"width_ratios": (2.4, 1)} if mapped else {}
    figure, panels = new_figure(count, 1 + mapped, height=2.9 * count + 0.3, **options)
    for at, label in enumerate(report.recordings):
        axes, average = panels[at * (1 + mapped)], evoked.average[at]
        axes.plot(1000 * evoked.times, average.T, color=colour_of(label), linewidth=0.6, alpha=0.6)
        axes.plot(1000 * evoked.times, size[at], color="black", label="RMS")
        axes.axvline(1000 * evoked.times[peak], color=GREY, linestyle=":")
        axes.set(title=label, xlabel="Time from the trigger (ms)", ylabel="Field (fT)")
        axes.margins(x=0)
        axes.legend(loc="upper right")
        if mapped:
            axes, field = panels[2 * at + 1], signs * average[rows, peak]
            vmax = np.abs(field).max() or 1
            image, _ = plot_topomap(field, places, axes=axes, vlim=(-vmax, vmax), **_TOPOMAP)
            axes.set_title(f"Radial field at {1000 * evoked.times[peak]:.0f} ms", fontsize=10)
            figure.colorbar(image, ax=axes, label="fT", shrink=0.8)
    return figure


def _radial_channels(layout: Layout, good: Array) -> tuple[Array, Array, Array]:
    """Their rows, the signs that make them point outwards, and their places seen from above."""
    if (sphere := find_sphere(layout, Head())) is None:
        return np.empty(0), np.empty(0), np.empty((0, 2))
    outward = layout.positions - sphere.origin
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    alignment = (outward * layout.orientations).sum(axis=1)
    rows = np.flatnonzero(good & (np.abs(alignment) > 0.75))
    outward = outward[rows] @ np.array(layout.device_to_head or np.eye(4))[:3, :3].T
    polar, azimuth = np.arccos(outward[:, 2].clip(-1, 1)), np.arctan2(outward[:, 1], outward[:, 0])
    places = 0.1 * polar / (np.pi / 2) * np.array([np.cos(azimuth), np.sin(azimuth)])
    return rows, np.sign(alignment[rows]), places.T
