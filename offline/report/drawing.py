"""The colours, axes and labels that the report's figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Okabe and Ito's colours, which colour-blind people can tell apart.
RAW, CLEANED, THIRD, FOURTH, GREY = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#666666"
DENSITY = "Field (fT/√Hz)"
_MAX_LABELS = 48


def colour_of(label: str) -> str:
    return RAW if label == "Raw" else CLEANED


def new_figure(
    rows: int = 1, columns: int = 1, height: float = 4.0, **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis 10, 100, 1000, with 2 and 5 between if they fit."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 1000 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def name_channels(
    axis: Axis, names: Sequence[str], limit: int = _MAX_LABELS, spacing: float = 1.0
) -> None:
    """Label an axis with as many channel names as fit. They are users' text, and never markup."""
    shown = np.arange(0, len(names), -(-len(names) // limit))
    labels = [names[at][:24] for at in shown.tolist()]
    axis.set_ticks(shown * spacing, labels, fontsize=7, parse_math=False)
    if axis.axis_name == "x":  # pyright: ignore[reportAttributeAccessIssue]
        axis.set_tick_params(labelrotation=90)


def density_axes(axes: Axes, low_hz: float, high_hz: float) -> None:
    axes.set(xscale="log", yscale="log", xlim=(low_hz, high_hz))
    axes.set(xlabel="Frequency (Hz)", ylabel=DENSITY)
    axes.grid(alpha=0.3)
    plain_numbers(axes.xaxis)
    plain_numbers(axes.yaxis)
    axes.legend()
