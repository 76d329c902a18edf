"""The figures of a comparison's page."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ..report.drawing import CLEANED, FOURTH, GREY, RAW, THIRD, density_axes, new_figure
from .methods import OPMD, UNTREATED
from .results import Figures, SourceScore
from .verdict import ranking

_COLOURS = {
    UNTREATED: GREY,
    OPMD: CLEANED,
    "regression": "#e69f00",
    "HFC": RAW,
    "AMM": FOURTH,
    "SSP": THIRD,
    "S3P": "#56b4e9",
}


def spectra(figures: Figures) -> Figure:
    figure, (axes,) = new_figure(height=4.8)
    hz = figures.frequencies_hz
    for score in ranking(figures):
        label, is_ours = f"{score.name} ({score.setting})", score.name == OPMD
        style = {"color": _COLOURS[score.name], "linewidth": 1.1 + is_ours, "zorder": 2 + is_ours}
        axes.plot(hz, score.spectrum_ft_per_root_hz, label=label, **style)
    density_axes(axes, hz[0], hz[-1])
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def by_source(figures: Figures, value_of: Callable[[SourceScore], float], label: str) -> Figure:
    """A bar for each method in each group of sources, at their mean, and a dot for each source."""
    figure, (axes,) = new_figure(height=3.8)
    ranked = ranking(figures)
    width, groups = 0.8 / len(ranked), defaultdict(list)
    for at, source in enumerate(ranked[0].sources):
        groups[source.depth, source.kind].append(at)
    for place, score in enumerate(ranked):
        values = np.array([[value_of(score.sources[at]) for at in g] for g in groups.values()])
        x = np.arange(len(groups)) + width * (place + 0.5) - 0.4
        axes.bar(x, values.mean(axis=1), width, color=_COLOURS[score.name], label=score.name)
        axes.plot(x, values, ".", color="black", markersize=3)
    titles = []
    for (depth, kind), members in groups.items():
        mm = np.mean([ranked[0].sources[at].depth_mm or 0 for at in members])
        titles.append(f"{kind}\n{depth}, {mm:.0f} mm" if depth else kind)
    axes.set_xticks(range(len(groups)), titles)
    axes.set(ylabel=label, axisbelow=True)
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def evoked_responses(figures: Figures) -> Figure:
    """A panel for each method, with all its channels."""
    ranked = ranking(figures)
    columns = min(4, len(ranked)) if len(ranked) not in (5, 6) else 3
    rows = -(-len(ranked) // columns)
    figure, panels = new_figure(rows, columns, height=0.4 + 2.4 * rows)
    for axes, score in zip(panels, ranked, strict=False):
        times_s, average = figures.evoked_ft[score.name]
        axes.plot(1e3 * times_s, average.T, color=_COLOURS[score.name], linewidth=0.5, alpha=0.7)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set(title=score.name, xlabel="Time (ms)", ylabel="Field (fT)")
    for axes in panels[len(ranked) :]:
        axes.set_visible(False)
    return figure
