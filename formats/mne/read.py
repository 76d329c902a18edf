"""The reader of FIF, and of whatever else MNE opens."""

import json
import re
import warnings
from collections.abc import Generator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, Field, PositiveFloat

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.layout import Layout
from ...core.spans import with_listed_bad
from ..inputs import note_input
from ..limits import check_channels, check_length
from ..recording import ReadOptions, Recording
from ..tables.text import require_file
from .annotations import from_annotations
from .info import aux_types_of, from_info, start_of
from .tags import is_fif, require_whole

if TYPE_CHECKING:
    from mne import Info
    from mne.io import BaseRaw

NOTE_MARK = "opmd: "
# MNE only warns about these, and goes on with fewer samples.
_CUT_SHORT = re.compile(r"does not match the file size|Split raw file detected")


class Note(BaseModel):
    """The metadata that FIF has no place for, kept as the last line of a file's description."""

    rate: PositiveFloat | None = None
    offset: int = Field(default=0, ge=0, lt=1 << 62)
    """A sample's index in the stream that was recorded, less its number in the file."""
    date_ns: int = Field(default=0, gt=-(1 << 63), lt=1 << 63)
    """The date of the file's sample 0, only if it lies outside FIF's years, 1902 to 2037."""
    names: dict[str, str] = {}
    limits: dict[str, float] = {}
    gains: dict[str, PositiveFloat] = {}
    units: dict[str, str] = {}
    details: dict[str, Any] = {}


@contextmanager
def reading(path: Path, what: str) -> Generator[None]:
    """Keep MNE off standard output, and turn its many kinds of failure into one message."""
    import mne

    try:
        with warnings.catch_warnings(), mne.use_log_level("warning"):
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", f".*({_CUT_SHORT.pattern})")
            yield
    except (OpmdError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise OpmdError(
            f"{path} is cut short, damaged or not {what} (MNE says: {cause}). "
            "Check the path, or copy the file again."
        ) from error


def read_info(path: Path) -> "Info":
    import mne

    require_file(path)
    with reading(path, "a FIF file with channels"):
        require_whole(path)
        return mne.io.read_info(path)


def read_layout(path: Path) -> Layout:
    """The channels and the head of any FIF file that has channels."""
    info = read_info(path)
    return _with_note(from_info(info), _split_description(info["description"])[1])


def read_with_mne(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    import mne

    remarks = []
    with reading(path, "a recording"):
        if is_fif(path):
            if require_whole(path):
                remarks.append("It is incomplete: a later part of a split file. Name the first.")
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
            for part in raw.filenames[1:]:
                require_whole(Path(str(part)))
        elif path.suffix.lower() == ".bin":
            raw = mne.io.read_raw_artemis123(path, add_head_trans=False)
        else:
            raw = mne.io.read_raw(path)
        for part in filter(None, raw.filenames):
            note_input(Path(part))
    return replace(recording_of(raw, path, options), warnings=remarks)


def recording_of(raw: "BaseRaw", path: Path, options: ReadOptions) -> Recording:
    """A recording that reads from a Raw, and leaves it as it is. `path` is its name in messages."""
    with reading(path, "a recording"):
        check_channels(len(raw.ch_names), path)
        check_length(int(raw.n_times), len(raw.ch_names), path)
        description, note = _split_description(raw.info["description"])
        if escaped := {old: new for old, new in note.names.items() if old in raw.ch_names}:
            raw = raw.copy()
            raw.rename_channels(escaped)
        first_samp = int(raw.first_samp)
        first, aux_types = first_samp + note.offset, aux_types_of(raw.info)
        layout, events = from_info(raw.info), from_annotations(raw, first)

    def stored(offset: int, samples: int) -> Array:
        with reading(path, "a recording"):
            return np.asarray(raw[:, offset : offset + samples][0])

    samples, info = int(raw.n_times), raw.info.copy()
    if samples:
        stored(samples - 1, 1)
    info["description"] = description
    rate = float(info["sfreq"])
    # FIF holds the rate in single precision.
    if note.rate and np.float32(note.rate) == np.float32(rate):
        rate = note.rate
    noted_ns = note.date_ns and note.date_ns + round(first_samp / rate * 1e9)
    return Recording(
        path,
        "FIF" if is_fif(path) else type(raw).__name__.removeprefix("Raw"),
        _with_note(layout, note),
        options.rate or rate,
        samples,
        stored,
        np.ones(len(layout)),
        first=first,
        start_ns=start_of(info, first_samp, rate) or noted_ns,
        line_hz=info["line_freq"] or None,
        events=with_listed_bad(events, info["bads"], first, first + samples),
        details=note.details,
        aux_types=aux_types,
        is_single=is_fif(path) and raw.orig_format in ("single", "short"),
        info=info,
        first_samp=first_samp,
    )


def later_parts(path: Path) -> list[Path]:
    """The files in which a FIF recording of over 2 GB goes on."""
    import mne

    if not path.is_file() or not path.with_stem(f"{path.stem}-1").exists():
        return []
    with suppress(OpmdError), reading(path, "a recording"):
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="ignore")
        return [path.with_name(Path(str(part)).name) for part in raw.filenames[1:]]
    return []


def _with_note(layout: Layout, note: Note) -> Layout:
    named = (replace(c, name=note.names.get(c.name, c.name)) for c in layout.channels)
    channels = tuple(
        replace(
            channel,
            unit=note.units.get(channel.name, channel.unit),
            limit=note.limits.get(channel.name),
            gain=note.gains.get(channel.name),
        )
        for channel in named
    )
    return replace(layout, channels=channels)


def _split_description(description: str | None) -> tuple[str | None, Note]:
    before, _, last = (description or "").rpartition("\n")
    with suppress(ValueError):
        if last.startswith(NOTE_MARK):
            return before or None, Note.model_validate(json.loads(last.removeprefix(NOTE_MARK)))
    return description, Note()
