"""The report's figures over frequency and over channels."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ...core.block import Array
from ...dsp.metrics import BAND_HZ
from .calibration_drift import Comparison
from .data import ReportData
from .drawing import (
    CLEANED,
    DENSITY,
    GREY,
    RAW,
    THIRD,
    colour_of,
    density_axes,
    name_channels,
    new_figure,
    plain_numbers,
)
from .spectral_summary import SpectralSummary

_SHOWN_HZ = 130.0


def before_and_after(hz: Array, curves: Mapping[str, Array]) -> Figure:
    """Spectra in fT/√Hz by label: the raw one, the cleaned one, and up to two to compare with."""
    figure, (axes,) = new_figure(height=4.5)
    styles = ((RAW, "-"), (CLEANED, "-"), (THIRD, "--"), (GREY, ":"))
    for (label, amplitude), (colour, dashes) in zip(curves.items(), styles, strict=False):
        axes.plot(hz[1:-1], amplitude[1:-1], dashes, color=colour, label=label, linewidth=1.3)
    density_axes(axes, max(1, hz[1]), hz[-2])
    return figure


def spectra(report: ReportData, summary: SpectralSummary) -> Figure:
    figure, (axes,) = new_figure(height=4.5)
    shown = slice(2, -1)
    for label, power in zip(report.recordings, summary.power, strict=True):
        amplitude = np.sqrt(power[summary.measured, shown])
        alpha = min(0.5, max(0.08, 4 / len(amplitude)))
        frequencies, colour = summary.frequencies[shown], colour_of(label)
        axes.plot(frequencies, amplitude.T, color=colour, alpha=alpha, linewidth=0.5)
        median = np.median(amplitude, axis=0)
        axes.plot(frequencies, median, color=colour, label=f"{label}, median channel")
    axes.axhline(15, color=GREY, linestyle=":", label="15 fT/√Hz, a good OPM")
    density_axes(axes, summary.frequencies[2], summary.frequencies[-2])
    return figure


def floors(names: list[str], levels: Mapping[str, Array]) -> Figure:
    """One level in fT/√Hz for each channel, by label."""
    figure, (axes,) = new_figure(height=3.5)
    for (label, level), marker in zip(levels.items(), "ox", strict=False):
        colour = RAW if marker == "o" and len(levels) > 1 else CLEANED
        axes.plot(level, marker, color=colour, label=label, markersize=4)
    axes.set(yscale="log", ylabel=DENSITY, xlim=(-1, len(names)))
    axes.set_ylim(axes.get_ylim()[0] / 1.5, axes.get_ylim()[1] * 1.5)
    axes.grid(alpha=0.3)
    plain_numbers(axes.yaxis)
    name_channels(axes.xaxis, names, limit=90)
    if len(levels) > 1:
        axes.legend(ncols=2)
    return figure


def _shown_bins(frequencies: Array) -> Array:
    return (frequencies > 0) & (frequencies <= max(_SHOWN_HZ, frequencies[2]))


def shielding(report: ReportData, summary: SpectralSummary) -> Figure:
    figure, (mean, each) = new_figure(2, height=7, sharex=True, height_ratios=(1, 2.2))
    shown = _shown_bins(summary.frequencies)
    hz, (raw, cleaned) = summary.frequencies[shown], summary.typical[:, shown]
    mean.plot(hz, 20 * np.log10(raw / cleaned), color=CLEANED)
    mean.axhline(0, color=GREY, linewidth=0.8)
    mean.set(ylabel="All channels (dB)")
    mean.grid(alpha=0.3)
    decibels = 10 * np.log10(summary.power[0][:, shown] / summary.power[1][:, shown])
    vmax = max(6, np.percentile(np.abs(decibels[np.isfinite(decibels)]), 99.8))
    rows = np.arange(len(decibels))
    image = each.pcolormesh(hz, rows, decibels, cmap="RdBu", vmin=-vmax, vmax=vmax)
    each.set(xlabel="Frequency (Hz)", facecolor="0.75")
    each.invert_yaxis()
    name_channels(each.yaxis, report.layout.names, limit=32)
    figure.colorbar(image, ax=each, label="Shielding (dB)")
    return figure


def spectrograms(report: ReportData, summary: SpectralSummary) -> Figure:
    count = len(report.recordings)
    figure, panels = new_figure(count, height=1 + 2.6 * count, sharex=True)
    shown = _shown_bins(summary.frequencies)
    amplitude, hz = np.sqrt(summary.spectrogram[:, shown]), summary.frequencies[shown]
    scale = LogNorm(*np.percentile(amplitude[amplitude > 0], (1, 99.8)))
    extent = (0, report.duration_s, hz[0] - hz[0] / 2, hz[-1] + hz[0] / 2)
    for axes, label, image in zip(panels, report.recordings, amplitude, strict=True):
        axes.imshow(
            image, norm=scale, origin="lower", aspect="auto", extent=extent, interpolation="nearest"
        )
        axes.set(title=label, ylabel="Frequency (Hz)", facecolor="0.75")
    panels[-1].set_xlabel("Time (s)")
    bar = figure.colorbar(panels[0].images[0], ax=panels, label=DENSITY)
    plain_numbers(bar.ax.yaxis)
    return figure


def covariances(report: ReportData, summary: SpectralSummary) -> Figure:
    count = len(report.recordings)
    figure, panels = new_figure(1, count, height=6.5 if count == 1 else 4.4)
    in_pt2 = summary.covariance / 1e6
    for axes, label, matrix in zip(panels, report.recordings, in_pt2, strict=True):
        vmax = np.percentile(np.diag(matrix)[summary.measured], 90) or 1
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-vmax, vmax=vmax, interpolation="nearest")
        axes.set(title=f"{label}, {BAND_HZ[0]:g}-{BAND_HZ[1]:g} Hz", facecolor="0.75")
        name_channels(axes.xaxis, report.layout.names, limit=24)
        name_channels(axes.yaxis, report.layout.names, limit=24)
        plain = FuncFormatter(lambda value, _: f"{value:.3g}")
        figure.colorbar(image, ax=axes, label="pT²", shrink=0.8, format=plain)
    return figure


def against_calibration(comparison: Comparison) -> Figure:
    floor = np.sqrt((comparison.floor_then**2).mean())
    curves = {
        "This recording": comparison.raw,
        "Cleaned by the calibration alone": comparison.cleaned,
        "The sensors' floor in the calibration": np.full(len(comparison.frequencies), floor),
    }
    return before_and_after(comparison.frequencies, curves)
