"""The matching of a layout file's positions and axes to a recording's channels."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ..core.errors import OpmdError, listing
from ..core.frames import FIDUCIALS, Vector, head_frame
from ..core.layout import Channel, Layout
from .mne.read import read_layout
from .mne.tags import is_fif
from .tables.positions import read_positions

log = logging.getLogger(__name__)


def apply_layout(layout: Layout, path: Path, *, own: bool = False) -> Layout:
    """Place the field channels by name, from a table or a FIF file. Others stay as they were.

    A file with gains is a calibration of the sensors. Its gains become the layout's pending ones,
    and a channel that it lists with no position loses its own.

    `own` marks a recording's own sidecar. Its rows are never matched by their order, and the
    samples have its gains already.
    """
    path = Path(path)
    fields = [channel for channel in layout.channels if channel.is_field]
    if is_fif(path):
        source = read_layout(path)
        listed = [channel for channel in source.channels if channel.is_placed]
        unplaced = [channel.name for channel in source.channels if not channel.is_placed]
        layout = layout.with_head_of(source)
        matched = _by_name(fields, listed)
    else:
        table = read_positions(path)
        listed, unplaced = table.channels, table.unplaced
        if table.inferred:
            log.info("%s: lengths are read as %s, the one unit that fits a head.", path, table.unit)
        matched = _by_name(fields, listed)
        if not matched and table.headless and not own:
            matched = _by_order(fields, listed, path)
    if not listed and own:
        log.warning("%s holds only placeholders, so the channels have no position.", path)
        return layout
    if not listed:
        raise OpmdError(f"{path} holds no positions, or only placeholders. Name a file with them.")
    if not matched:
        raise OpmdError(
            f"{path} places none of the channels: it has {listing(c.name for c in listed)}, "
            f"and the data has {listing(c.name for c in fields)}. Use the same names in both, or "
            "add a column `Sensor` that names the channel in each slot."
        )
    gains = {name: entry.gain for name, entry in matched.items() if entry.gain}
    unfitted = _by_name(fields, [Channel(name) for name in unplaced]) if gains else {}
    channels = tuple(
        replace(channel, position=entry.position, orientation=entry.orientation)
        if (entry := matched.get(channel.name) or unfitted.get(channel.name))
        else channel
        for channel in layout.channels
    )
    channels = without_placeholders(replace(layout, channels=channels), path).channels
    if not own and (absent := [c.name for c in fields if c.name not in matched]):
        log.warning("%s has no position for %s.", path, listing(absent))
    used = {entry.name for entry in matched.values()}
    if own and (stray := [p.name for p in listed if p.name not in used | set(layout.names)]):
        log.warning("%s places %s, which the recording does not have.", path, listing(stray))
    if own:
        return replace(layout, channels=tuple(replace(c, gain=gains.get(c.name)) for c in channels))
    return replace(layout, channels=channels, pending_gains={**layout.pending_gains, **gains})


def without_placeholders(layout: Layout, origin: Path) -> Layout:
    """The layout less the positions and fiducials that a writer made up for want of real ones."""
    sites: dict[Vector, list[Channel]] = defaultdict(list)
    for channel in layout.channels:
        if channel.is_field and channel.position and channel.orientation:
            sites[channel.position].append(channel)
    false = {c.name for at, group in sites.items() if _is_false(at, group, sites) for c in group}
    if false:
        log.warning(
            "%s: the positions of %s are only placeholders, and are ignored. Pass --layout with "
            "the true ones.",
            origin,
            listing(name for name in layout.names if name in false),
        )
        unplaced = {"position": None, "orientation": None}
        channels = (replace(c, **unplaced) if c.name in false else c for c in layout.channels)
        layout = replace(layout, channels=tuple(channels))
    points = [layout.fiducials.get(name) for name in FIDUCIALS]
    if all(points) and head_frame(*points) is None:
        log.warning("%s: the fiducials are only placeholders, and are ignored.", origin)
        layout = replace(layout, fiducials={})
    return layout


def _is_false(site: Vector, group: list[Channel], sites: dict[Vector, list[Channel]]) -> bool:
    """Whether a site has more channels than a sensor, or is the origin where none can be.

    A sensor at the origin has no two channels along one axis, and no helmet around it.
    """
    if any(site):
        # Reference gradiometers may share one place.
        return sum(channel.kind == "primary" for channel in group) > 3
    axes = [np.array(channel.orientation) for channel in group]
    if len(axes) > 3 or any(abs(one @ other) > 0.999 for one, other in combinations(axes, 2)):
        return True
    if len(sites) < 8:
        return False
    others = np.array([at for at in sites if any(at)])
    is_enclosed = ((others.min(axis=0) < -0.03) & (others.max(axis=0) > 0.03)).sum() >= 2
    return bool(is_enclosed and np.linalg.norm(others, axis=1).min() > 0.05)


def _by_name(fields: Sequence[Channel], listed: Sequence[Channel]) -> dict[str, Channel]:
    """By exact name, else by its words where they are unique: `LJ [Y]` is `LJ-Y`, never `LJ-Y2`."""
    exact = {entry.name: entry for entry in listed}
    loose = {_words(name): entry for name, entry in exact.items()}
    listed_counts = Counter(map(_words, exact))
    field_counts = Counter(_words(channel.name) for channel in fields)
    matched = {}
    for channel in fields:
        words = _words(channel.name)
        if channel.name in exact:
            matched[channel.name] = exact[channel.name]
        elif words and listed_counts[words] == field_counts[words] == 1:
            matched[channel.name] = loose[words]
    return matched


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", name.casefold()))


def _by_order(
    fields: Sequence[Channel], listed: Sequence[Channel], path: Path
) -> dict[str, Channel]:
    for wanted in ([c for c in fields if c.kind == "primary"], fields):
        if len(wanted) == len(listed):
            names = [channel.name for channel in wanted]
            log.warning("%s names no channel, so its rows go in order to %s.", path, listing(names))
            return dict(zip(names, listed, strict=True))
    return {}
