"""The writer of FIF, in bounded memory."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError, listing
from ...core.layout import Layout
from ...core.spans import bad_channels
from ..recording import Recording
from ..tables.text import to_json
from .annotations import to_annotations
from .info import to_info
from .read import NOTE_MARK

if TYPE_CHECKING:
    from mne import Info, Projection

log = logging.getLogger(__name__)

Projectors = Sequence[tuple[str, Array]]
"""By stage name, (vectors, field channels): orthonormal patterns that were projected out."""

_LAST_INDEX = 2**31 - 1
# A prime. If acquisition skips fill whole buffers, MNE pads the file's end to a whole one too.
_BUFFER_SAMPLES = 1021


def save_fif(
    path: Path,
    recording: Recording,
    projectors: Projectors = (),
    progress: Callable[[float], None] = lambda _: None,
) -> None:
    """Write to `path`, and past 2 GB to further parts beside it."""
    import mne

    class StreamedRaw(mne.io.BaseRaw):
        """A Raw, since MNE saves nothing else, that reads each sample only when it is asked for."""

        def __getitem__(self, item: Any) -> tuple[Array, Array]:
            picks, span = item
            span = span if isinstance(span, slice) else slice(span, span + 1)
            start, stop, _ = span.indices(recording.samples)
            progress(stop / recording.samples)
            data = recording.read(recording.first + start, stop - start)
            return data[picks], np.arange(start, stop) / recording.rate

        @property
        def times(self) -> Array:
            # Saving needs only their number, and the values would grow with the recording.
            return np.broadcast_to(np.nan, recording.samples)

    if recording.stop > _LAST_INDEX:
        raise OpmdError(f"FIF cannot count past sample {_LAST_INDEX}. Write a _meg.bin instead.")
    rate, first, stop = recording.rate, recording.first, recording.stop
    names = _ascii_names(recording.layout.names)
    with mne.use_log_level("error"):
        info = _info(recording, projectors, names)
        raw = StreamedRaw(info, first_samps=(first,), last_samps=(stop - 1,))
        raw.set_annotations(to_annotations(recording.events, raw.ch_names, rate, first, stop))
        raw.rename_channels(names)
        raw.save(path, buffer_size_sec=(_BUFFER_SAMPLES - 0.5) / rate)


def save_layout_fif(path: Path, layout: Layout, rate: float, template: "Info | None") -> None:
    """Write the channels and the head with no samples, as `mne.io.read_info` reads them."""
    import mne

    names = _ascii_names(layout.names)
    with mne.use_log_level("error"):
        info = to_info(layout, rate, template=template)
        info["description"] = NOTE_MARK + to_json(_note(layout, names))
        info.rename_channels(names)
        mne.io.write_info(path, info)


def _note(layout: Layout, renamed: Mapping[str, str]) -> dict[str, Any]:
    """What FIF has no place for, of a layout: those fields of a `Note`."""
    return {
        "limits": {c.name: c.limit for c in layout.channels if c.limit},
        "gains": {c.name: c.gain for c in layout.channels if c.gain},
        "units": {c.name: c.unit for c in layout.channels if c.unit not in ("T", "V", "")},
        "names": {written: name for name, written in renamed.items()},
    }


def _ascii_names(names: Sequence[str]) -> dict[str, str]:
    """FIF holds only ASCII names. Others are escaped, and our reader restores them."""
    escaped = {name: name.encode("unicode_escape").decode() for name in names if not name.isascii()}
    if escaped:
        log.warning(
            "FIF names are ASCII, so other programs will see %s.", listing(escaped.values())
        )
    return escaped


def _info(recording: Recording, projectors: Projectors, renamed: Mapping[str, str]) -> "Info":
    import mne

    layout = recording.layout
    info = to_info(
        layout,
        recording.rate,
        line_hz=recording.line_hz,
        bads=bad_channels(recording.events, recording.first, recording.stop),
        start_ns=recording.start_ns,
        first=recording.first,
        template=recording.info,
    )
    note = {"rate": recording.rate, **_note(layout, renamed), "details": dict(recording.details)}
    info["description"] = "\n".join(filter(None, (info["description"], NOTE_MARK + to_json(note))))
    names = [layout.names[row] for row in layout.field_rows]
    added = [p for stage, vectors in projectors for p in _projections(stage, vectors, names)]
    kept = [p for p in info["projs"] if p["desc"] not in {new["desc"] for new in added}]
    corners = recording.stages.get("filter", {})
    band = {
        "highpass": max(info["highpass"], corners.get("highpass_hz") or 0.0),
        "lowpass": min(info["lowpass"], corners.get("lowpass_hz") or np.inf),
    }
    return mne.Info({**info, **band, "projs": kept + added})


def _projections(stage: str, vectors: Array, names: list[str]) -> list["Projection"]:
    """Marked active: the data has been through them, so MNE does the same to a forward model."""
    import mne

    used = np.flatnonzero(np.any(vectors, axis=0))
    labels: Mapping[str, Any] = {"nrow": 1, "ncol": len(used), "row_names": None}
    return [
        mne.Projection(
            data={**labels, "col_names": [names[at] for at in used], "data": vector[None, used]},
            desc=f"opmd {stage} {number}",
            active=True,
        )
        for number, vector in enumerate(vectors, 1)
    ]
