"""The sensors on the head, from three sides."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from ...core.block import Array
from ...core.frames import transformed
from ...core.layout import Layout
from ...dsp.geometry.checks import FAR_M
from ...dsp.geometry.scalp import Scalp, find_scalp
from .drawing import CLEANED, FOURTH, GREY, RAW, THIRD, new_figure

# By title: the axes of the head's frame that run to the right and upwards, and what lies that way.
_VIEWS = {
    "From the right": ((1, 2), "back to front"),
    "From behind": ((0, 2), "left to right"),
    "From above": ((0, 1), "left to right"),
}
_FIDUCIAL_LABELS = {"nasion": "Nasion", "lpa": "LPA", "rpa": "RPA"}
_AXIS_MM, _MAX_POINTS = 10, 2000


def sensors_on_head(layout: Layout) -> tuple[Figure | None, str]:
    """The figure and its caption. With no head known, the sensors are drawn in their own frame."""
    rows = layout.field_rows[layout.primary_fields(placed=True)]
    if not len(rows):
        return None, ""
    transform = layout.head_transform()
    if transform is None or not np.isfinite(transform).all():
        transform, scalp = np.eye(4), None
    else:
        scalp = find_scalp(layout, transform)
    sensors = transformed(transform, layout.positions[rows])
    ends = 1e3 * sensors + _AXIS_MM * layout.orientations[rows] @ transform[:3, :3].T
    groups = [("Sensors", np.ones(len(rows), bool), CLEANED, "o")]
    if scalp:
        gaps, errors = scalp.gaps(sensors)
        inside, far = gaps < -errors, gaps > FAR_M + errors
        groups = [
            ("Sensors", ~inside & ~far, CLEANED, "o"),
            ("Inside the head", inside, RAW, "X"),
            ("Far from the head", far, FOURTH, "D"),
        ]
    figure, panels = new_figure(1, 3, height=4.2)
    for axes, (title, (shown, across)) in zip(panels, _VIEWS.items(), strict=True):
        plane = list(shown)
        if scalp:
            _draw_head(axes, layout, transform, scalp, plane)
        lines = np.stack((1e3 * sensors, ends), axis=1)[:, :, plane]
        axes.add_collection(LineCollection([*lines], colors=CLEANED, linewidths=0.5, alpha=0.5))
        for label, chosen, colour, marker in groups:
            if chosen.any():
                points = 1e3 * sensors[chosen][:, plane].T
                axes.scatter(*points, s=18, c=colour, marker=marker, label=label, zorder=3)
        x, y = ("xyz"[at] for at in plane)
        axes.set(xlabel=f"{x} (mm), {across}" if scalp else f"{x} (mm)", ylabel=f"{y} (mm)")
        axes.set_title(title if scalp else f"{x} and {y}")
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    if not scalp:
        return figure, (
            "Where the head is, is not known: these are the sensors in their own frame. `opmd "
            "coils head` finds it. Each stroke is a sensitive axis."
        )
    basis = "the fiducials" if layout.fiducials else "a usual adult"
    basis = "the digitised shape" if len(scalp.points) else basis
    return figure, (
        f"The outline is an ellipsoid from {basis}. "
        f"The median sensor is {1e3 * np.median(scalp.gaps(sensors)[0]):.0f} mm outside it. Each "
        "stroke is a sensitive axis."
    )


def _draw_head(axes: Axes, layout: Layout, to_head: Array, scalp: Scalp, plane: list[int]) -> None:
    def flat(points: object) -> Array:
        return 1e3 * transformed(to_head, points)[:, plane].T

    (x, y), (width, height) = 1e3 * scalp.centre[plane], 2e3 * scalp.semi_axes[plane]
    axes.add_patch(Ellipse((x, y), width, height, facecolor="#f1e6da", edgecolor=GREY))
    if shape := layout.head_shape:
        axes.scatter(
            *flat(shape[:: -(-len(shape) // _MAX_POINTS)]), s=2, c=GREY, label="Head shape"
        )
    if layout.head_coils:
        axes.scatter(*flat(layout.head_coils), c=THIRD, marker="s", label="Head coils", zorder=4)
    for name, label in _FIDUCIAL_LABELS.items():
        # From the right, the left ear is hidden behind the other.
        if name in layout.fiducials and (name, plane[0]) != ("lpa", 1):
            x, y = flat(layout.fiducials[name])[:, 0]
            axes.scatter(x, y, c="black", marker="^", zorder=4)
            axes.annotate(label, (x, y), (0, -13), textcoords="offset points", ha="center", size=8)
