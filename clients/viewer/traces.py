"""Min-max decimation of streams to the columns of a screen.

Column k covers the samples from k × width to (k + 1) × width in every stream. The grid is fixed to
the sample index, so a column never changes, a page needs only the new ones, and nothing shimmers.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...core.block import Array
from ...core.events import Event
from ...core.wire import Message
from .buffers import RunBuffers

_MAX_MARKS = 400
_MAX_LABEL_LENGTH = 40


def extremes(data: Array, edges: Array) -> Array:
    """(columns, channels, 2): the lowest and highest point of each trace between the edges.

    `edges` are rising, fractional positions in the (channels, samples) `data`, short of its last
    sample. The line that joins the samples counts, so that neighbouring columns always touch.
    """
    before = edges.astype(int)
    left, right = data[:, before], data[:, before + 1]
    with np.errstate(invalid="ignore"):
        at_edges = left + (right - left) * (edges - before).astype(np.float32)
    starts = np.ceil(edges).astype(int)
    no_sample = starts[1:] == starts[:-1]
    found = []
    for extreme in (np.fmin, np.fmax):
        inside = extreme.reduceat(data, starts, axis=1)[:, :-1]
        inside[:, no_sample] = np.nan
        found.append(extreme(inside, extreme(at_edges[:, :-1], at_edges[:, 1:])).T)
    result = np.stack(found, axis=-1)
    result[np.isinf(result)] = np.nan
    return result


def new_columns(
    buffers: RunBuffers,
    streams: Sequence[str],
    channels: Sequence[str],
    width: float,
    columns: int,
    after: int | None = None,
    until: float | None = None,
) -> Message:
    """What a screen of `columns` lacks, if it has those before `after`. `until` is a sample."""
    # A cleaned stream comes in hops. Trailing raw by its delay makes it scroll evenly.
    present = buffers.rings["raw"].stop
    lags = {
        stream: (buffers.delays[stream] - buffers.delays["raw"]) * buffers.rate
        for stream in buffers.rings
    }
    newest = min(min(buffers.ring(stream).stop, present - lags[stream]) for stream in streams)
    stop = math.floor((newest - 2) / width)
    if until is not None:
        stop = min(stop, round(until / width))
    stop = stop if after is None else max(stop, after)
    start = stop - columns if after is None else max(after, stop - columns)
    edges = np.arange(start, stop + 1) * width
    first = math.floor(edges[0])
    samples = math.floor(edges[-1]) - first + 2
    marks = buffers.marks((stop - columns) * width, stop * width)
    # If there are too many to draw, the triggers give way.
    kept = sorted(marks, key=lambda event: event.kind != "trigger")[-_MAX_MARKS:]
    return {
        "stop": stop,
        "extremes": [
            extremes(buffers.read(stream, channels, first, samples), edges - first)
            for stream in streams
        ],
        "marks": [_drawn(event) for event in sorted(kept, key=lambda event: event.sample)],
    }


def _drawn(event: Event) -> Message:
    label = str(event.fields.get("text", event.fields.get("code", event.kind)))
    stream = event.fields.get("stream")
    return {
        "kind": event.kind,
        "sample": event.sample,
        "samples": event.fields.get("samples", 0),
        "label": label if len(label) <= _MAX_LABEL_LENGTH else label[: _MAX_LABEL_LENGTH - 1] + "…",
        "stream": None if stream == "raw" else stream,
    }
