"""Cleaning a recording into an MNE Raw."""

from contextlib import ExitStack
from dataclasses import replace

import mne
import numpy as np

from ..core.block import Array
from ..core.changes import Calibration, Model, Recalibration
from ..core.errors import OpmdError
from ..dsp.framework.stage import Stream
from ..formats.mne.annotations import from_annotations, to_annotations
from ..formats.mne.write import info_of
from ..formats.recording import Recording
from ..formats.writers import Writer
from ..pipeline.config.schema import Config
from .cleaning import Cleaning
from .provenance import Provenance


class CleanedRaw(mne.io.RawArray):
    """A Raw that keeps the chain that cleaned it, for `chain_forward`. Saving it loses that."""

    provenance: Provenance


def clean_to_raw(
    recording: Recording,
    config: Config,
    calibration: Calibration | None,
    stream: Stream,
    source: mne.io.BaseRaw | None = None,
) -> CleanedRaw:
    """`source` is the Raw that the recording reads from, whose own annotations stay as they are."""
    cleaning = Cleaning(recording, config, calibration, stream)
    layout, first = cleaning.chain.layout, recording.first
    data = np.zeros((len(layout), recording.samples))

    def append(part: Array) -> None:
        data[:, writer.stop - first :][:, : part.shape[1]] = part

    writer = Writer(append, len(layout), first, double=True)
    changes: list[Model | Recalibration] = []
    for block in cleaning.blocks(changes.append, exact_codes=True):
        writer.write(block)
    cleaning.finish(writer)
    cleaned = replace(
        cleaning.header,
        layout=layout,
        events=writer.events(),
        scale=np.ones(len(layout)),
        stored=_no_samples,
        resources=ExitStack(),
    )
    with mne.use_log_level("error"):
        raw = CleanedRaw(data, info_of(cleaned, writer.projectors), cleaned.first_samp or 0)
        _annotate(raw, cleaned, source)
    changes = [replace(c, prepared=None) if isinstance(c, Model) else c for c in changes]
    raw.provenance = Provenance(cleaned, config, calibration, changes)
    return raw


def _annotate(raw: CleanedRaw, cleaned: Recording, source: mne.io.BaseRaw | None) -> None:
    """Markers come from `source` if they can, since an event rounds their times to samples."""
    if source is not None and (
        source.info["sfreq"] != cleaned.rate or {*source.ch_names} - {*raw.ch_names}
    ):
        source = None
    events = [event for event in cleaned.events if source is None or event.kind != "marker"]
    names, first = cleaned.layout.names, cleaned.first
    raw.set_annotations(to_annotations(events, names, cleaned.rate, first, cleaned.stop))
    if source is not None:
        own = source.annotations.copy()
        events = from_annotations(source, first)
        own.delete([at for at, event in enumerate(events) if event.kind != "marker"])
        raw.annotations.append(
            own.onset, own.duration, own.description, own.ch_names, extras=own.extras
        )


def _no_samples(offset: int, samples: int) -> Array:
    raise OpmdError("The samples are in the Raw that `offline.clean` returned.")
