"""The writer of FIF, in bounded memory."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError, listing
from ...core.layout import Layout
from ...core.spans import bad_channels, gaps
from ..recording import Recording
from ..tables.text import to_inert, to_json
from .annotations import labelled, to_annotations
from .info import ELECTRODE_TYPES, to_info
from .internals import streamed_raw
from .read import NOTE_MARK

if TYPE_CHECKING:
    from mne import Info, Projection

log = logging.getLogger(__name__)

Projectors = Sequence[tuple[str, Array]]
"""By stage name, (vectors, field channels): orthonormal patterns that were projected out."""

_LAST_INDEX = 2**31 - 1
# An annotation's onset has single precision, which up to here tells every sample from the next.
_LAST_EXACT_INDEX = 2**22
_DATE_RANGE_NS = (2**31 - 1) * 10**9
_BUFFER_SAMPLES = 1021


def save_fif(
    path: Path,
    recording: Recording,
    projectors: Projectors = (),
    progress: Callable[[float], None] = lambda _: None,
    for_bids: bool = False,
) -> list[Path]:
    """Write to `path`, and past 2 GB to further parts beside it. Returns all the parts."""
    import mne

    def read(offset: int, samples: int) -> Array:
        progress((offset + samples) / recording.samples)
        return recording.read(recording.first + offset, samples)

    if recording.samples > _LAST_INDEX:
        raise OpmdError(f"FIF cannot count past sample {_LAST_INDEX}. Write a _meg.bin instead.")
    first, stop, names = recording.first, recording.stop, recording.layout.names
    renamed = stored_names(names, for_bids)
    _warn_of_names(renamed)
    with mne.use_log_level("error"), np.errstate(over="ignore"):
        # The rate as every reader of the file will have it.
        rate = float(np.float32(recording.rate))
        annotations = to_annotations(recording.events, names, rate, first, stop)
        _warn_of_outside(recording)
        first_samp = _first_samp(recording, annotations.onset, rate, for_bids)
        info = _info(recording, projectors, renamed, first_samp)
        raw = streamed_raw(mne.Info({**info, "sfreq": rate}), first_samp, recording.samples, read)
        onsets, ends = (
            _as_stored(times, first_samp, recording.samples, rate)
            for times in (annotations.onset, annotations.onset + annotations.duration)
        )
        annotations.onset, annotations.duration = onsets, ends - onsets
        raw.set_annotations(annotations)
        raw.rename_channels(renamed)
        return raw.save(
            path,
            buffer_size_sec=(_buffer_samples(recording) - 0.5) / rate,
            fmt="double" if recording.needs_double() else "single",
            split_naming="bids" if for_bids else "neuromag",
        )


def info_of(recording: Recording, projectors: Projectors = ()) -> "Info":
    """The header that `save_fif` would write, for a Raw in memory that starts at `first_samp`."""
    return _info(recording, projectors, {}, recording.first_samp or 0)


def _first_samp(recording: Recording, onsets: Array, rate: float, for_bids: bool) -> int:
    """The file's number for its first sample: the recording's own, unless that would do harm.

    MNE dates sample 0, and counts onsets from there. Late in a long acquisition, that moves events.
    """

    def shift(first_samp: int) -> int:
        stored = _as_stored(onsets, first_samp, recording.samples, rate)
        return round(np.abs(stored - onsets).max(initial=0) * rate)

    if (wanted := recording.first_samp) is None:
        is_early = recording.first + recording.samples <= _LAST_EXACT_INDEX
        wanted = recording.first if is_early and not (for_bids or shift(recording.first)) else 0
    elif shift(wanted) > shift(0):
        log.warning(
            "The FIF file counts its samples from 0, not from %d as its source does, because FIF "
            "would move events that lie so late.",
            wanted,
        )
        wanted = 0
    if moved := shift(wanted):
        log.warning(
            "FIF rounds the time of annotations, so other programs see some of this long "
            "recording's up to %d samples off. opmd, the trigger lines and BIDS's table are exact.",
            moved,
        )
    return wanted


def _as_stored(times: Array, first_samp: int, samples: int, rate: float) -> Array:
    """Times as FIF rounds them; but never out of the recording, since MNE would drop those."""
    start_s, end_s = first_samp / rate, (first_samp + samples) / rate
    stored = (times + start_s).astype(np.float32)
    early, late = stored.astype(float) < start_s, stored.astype(float) > end_s
    stored[early] = np.nextafter(stored[early], np.float32(np.inf))
    stored[late] = np.nextafter(stored[late], np.float32(0))
    return stored.astype(float) - start_s


def _buffer_samples(recording: Recording) -> int:
    """A size that the skips do not fill evenly. If they did, MNE would change the file's length."""
    ends = [at - recording.first for gap in gaps(recording.events) for at in gap]
    inner = [at for at in ends if 0 < at < recording.samples]
    sizes = range(_BUFFER_SAMPLES, 1, -1)
    return next((size for size in sizes if all(at % size for at in inner)), _BUFFER_SAMPLES)


def _warn_of_outside(recording: Recording) -> None:
    first, stop = recording.first, recording.stop
    stated = [event for event in recording.events if event.kind in ("marker", "trigger")]
    if lost := len(stated) - len(list(labelled(stated, (), recording.rate, first, stop))):
        log.warning("%d events lie outside the recording, so FIF has no place for them.", lost)


def save_layout_fif(path: Path, layout: Layout, rate: float, template: "Info | None") -> None:
    """Write the channels and the head with no samples, as `mne.io.read_info` reads them."""
    import mne

    _warn_of_names(names := stored_names(layout.names))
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


def stored_names(names: Sequence[str], for_bids: bool = False) -> dict[str, str]:
    """By name, what a file calls those channels whose names it cannot hold. Our reader undoes it.

    FIF holds only ASCII. In BIDS, a name must also be the same as in the table of channels.
    """
    stored = {
        name: name if name.isascii() and name.isprintable() else ascii(name)[1:-1] for name in names
    }
    if for_bids:
        stored = {name: to_inert(text) for name, text in stored.items()}
    return {name: text for name, text in stored.items() if text != name}


def _warn_of_names(renamed: Mapping[str, str]) -> None:
    if renamed:
        log.warning("Other programs will see escaped names: %s.", listing(renamed.values()))


def _info(
    recording: Recording, projectors: Projectors, renamed: Mapping[str, str], first_samp: int
) -> "Info":
    import mne

    layout, rate = recording.layout, recording.rate
    date_ns = recording.start_ns and recording.start_ns - round(first_samp / rate * 1e9)
    is_datable = abs(date_ns) < _DATE_RANGE_NS
    info = to_info(
        layout,
        rate,
        line_hz=recording.line_hz,
        bads=bad_channels(recording.events, recording.first, recording.stop),
        start_ns=recording.start_ns if is_datable else 0,
        first=first_samp,
        template=recording.info,
        aux_types=recording.aux_types,
    )
    note = {"rate": rate, **_note(layout, renamed), "details": recording.details_to_store()}
    if offset := recording.first - first_samp:
        note["offset"] = offset
    if not is_datable:
        log.warning("FIF holds dates from 1902 to 2037, so other programs will see none.")
        info.set_meas_date(None)
        note["date_ns"] = date_ns
    info["description"] = "\n".join(filter(None, (info["description"], NOTE_MARK + to_json(note))))
    names = [layout.names[row] for row in layout.field_rows]
    added = [p for stage, vectors in projectors for p in _projections(stage, vectors, names)]
    kept = [p for p in info["projs"] if p["desc"] not in {new["desc"] for new in added}]
    # The header speaks for all data channels, and electrodes pass through the chain unfiltered.
    has_electrodes = any(kind in ELECTRODE_TYPES for kind in recording.aux_types.values())
    band = recording.source_band if has_electrodes else recording.band
    corners = {"highpass": band.low_hz, "lowpass": min(info["lowpass"], band.high_hz)}
    return mne.Info({**info, **corners, "projs": kept + added})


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
