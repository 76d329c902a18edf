"""The channels that differ from their layout, as a recording's own interference shows them."""

from typing import Any

import numpy as np

from ...dsp.geometry.axes import MIN_CHANNELS, askew_channels, fit_axes
from ...dsp.geometry.head import Head
from ...dsp.geometry.helmet import Helmet
from ...dsp.numerics.spectra import in_band
from ...dsp.numerics.stft import hann
from .data import ReportData

# By judgement. Below the band the sensors drift each in its own way; above it their delays differ.
_MAX_S, _WINDOW_S, _BAND_HZ = 30.0, 0.5, (4.0, 130.0)
_MIN_FRAMES, _PATTERNS_IN_A_BIN = 8, 3


def find_askew(report: ReportData) -> list[dict[str, Any]] | None:
    """The entries of `askew_channels`. None if the recording cannot tell, as a cleaned one."""
    layout, factors = report.layout.with_gains_applied()
    if report.main.is_cleaned or layout.placed.sum() < MIN_CHANNELS:
        return None
    first, stop = max(report.segments(), key=lambda ends: ends[1] - ends[0])
    stop = min(stop, first + round(_MAX_S * report.rate))
    size = min(round(_WINDOW_S * report.rate), 2 * (stop - first) // (_MIN_FRAMES + 1))
    # Differences keep offsets and drift from leaking into the band.
    data = np.diff(report.read(first, stop)[0] * factors[:, None], prepend=0)[:, 1:]
    frames = np.lib.stride_tricks.sliding_window_view(data, size, axis=1)[:, :: size // 2]
    within = in_band(np.fft.rfftfreq(size, 1 / report.rate), _BAND_HZ)
    if not within.any():
        return None
    spectra = np.fft.rfft(frames * hann(size))[..., within].transpose(2, 0, 1)
    directions, sizes, _ = np.linalg.svd(spectra, full_matrices=False)
    strongest = (directions * sizes[:, None])[..., :_PATTERNS_IN_A_BIN]
    patterns = strongest.swapaxes(0, 1).reshape(len(layout), -1)
    # What is no pattern of note, the brain included, enters each by chance.
    rest = (sizes[:, _PATTERNS_IN_A_BIN:] ** 2).sum(axis=1) / spectra[0].size
    helmet = Helmet(layout, Head())
    axes = fit_axes(helmet, patterns, np.repeat(rest, _PATTERNS_IN_A_BIN), report.good(first, stop))
    return None if axes is None else askew_channels(helmet, axes, layout.names)
