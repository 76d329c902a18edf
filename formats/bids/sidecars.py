"""A recording's BIDS sidecars: MNE-BIDS's, mended where it does not know of OPMs or cleaning."""

import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import OpmdError
from ...core.text import printable
from ..mne.annotations import labelled
from ..mne.info import ELECTRODE_TYPES
from ..mne.write import stored_names
from ..recording import Recording
from ..tables.delimited import is_missing
from ..tables.numerals import is_number
from ..tables.text import from_inert, read_json, to_inert

if TYPE_CHECKING:
    from mne import Info
    from mne_bids import BIDSPath

DERIVATIVES = Path("derivatives", "opmd")
_QUSPIN_COILS = (8001, 8002)
# Keys of a source's sidecar that hold for every copy of the recording.
_PASSED_ON = (
    *("InstitutionName", "InstitutionAddress", "InstitutionalDepartmentName"),
    *("Manufacturer", "ManufacturersModelName", "SoftwareVersions", "DeviceSerialNumber"),
    *("TaskDescription", "Instructions", "CogAtlasID", "CogPOID", "SubjectArtefactDescription"),
    *("DewarPosition", "HardwareFilters", "EEGReference", "EEGPlacementScheme"),
)
_EVENT_COLUMNS = {
    "trial_type": "A marker's text, a trigger's line and code, a gap, or a change of state.",
    "sample": "The sample of the onset, counted from 0 at the start of the file.",
    "channel": "The channel that the event concerns.",
}

Rows = list[list[str]]
"""A table, with its header first. Its cells are ready to be written."""


@dataclass(frozen=True)
class Sidecars:
    """The content of a recording's sidecars."""

    description: dict[str, Any]
    channels: Rows
    events: Rows
    event_columns: dict[str, Any]
    coordinates: dict[str, Any]
    """Empty for an empty room."""
    participant: dict[str, str]


def sidecars_of(recording: Recording, fif: Path, target: "BIDSPath") -> Sidecars:
    """Describe a recording that has been saved as `fif`.

    `target` lies in an empty folder, which is left with the files that a new dataset needs.
    """
    import mne

    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        info = mne.io.read_info(fif)
        try:
            _write_stand_in(info, target)
        except (ValueError, RuntimeError, KeyError, TypeError) as error:
            raise OpmdError(f"MNE-BIDS cannot add {recording.path}: {error}") from error
    folder, events = target.directory, _events(recording)
    systems = list(folder.glob("*_coordsystem.json"))
    header, participant = _read_rows(Path(str(target.root), "participants.tsv"))
    return Sidecars(
        _description(read_json(next(folder.glob("*_meg.json"))), recording, info),
        _channels(_read_rows(next(folder.glob("*_channels.tsv"))), recording),
        events,
        {
            name: {"Description": _EVENT_COLUMNS.get(name, "As in the source's table of events.")}
            for name in events[0][2:]
            if name != "HED"
        },
        _without_unknown_points(read_json(systems[0])) if systems else {},
        dict(zip(header, participant, strict=True)),
    )


def derivative_keys(raw: str = "../..") -> dict[str, Any]:
    """For the `dataset_description.json` of cleaned recordings. `raw` leads to their source."""
    return {
        "Name": "MEG cleaned by opmd",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "opmd", "Version": version("opmd")}],
        "DatasetLinks": {"raw": raw},
    }


def _write_stand_in(info: "Info", target: "BIDSPath") -> None:
    """MNE-BIDS gets two samples to describe, since its memory grows with a recording's length."""
    import mne
    from mne_bids import write_raw_bids

    raw = mne.io.RawArray(np.zeros((info["nchan"], 2)), info.copy())
    if target.subject == "emptyroom":
        # MNE-BIDS wants the session to be the day of sample 0, which may be long before the start.
        raw.set_meas_date(None)
    options: dict[str, Any] = {"allow_preload": True, "format": "FIF", "overwrite": True}
    try:
        write_raw_bids(raw, target, verbose="error", **options)
    except (KeyError, TypeError):
        # MNE-BIDS knows only some coils, and takes KIT's only in KIT's own format.
        for entry, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True):
            if kind in ("mag", "ref_meg"):
                entry["coil_type"] = _QUSPIN_COILS[-1]
        write_raw_bids(raw, target, verbose="error", **options)


def _read_rows(path: Path) -> Rows:
    return [line.split("\t") for line in path.read_text(encoding="utf-8-sig").splitlines()]


def _description(drafted: dict[str, Any], recording: Recording, info: "Info") -> dict[str, Any]:
    quspin = any(entry["coil_type"] in _QUSPIN_COILS for entry in info["chs"])
    stated = recording.details
    return drafted | {
        # MNE-BIDS takes every FIF file for Elekta's.
        "Manufacturer": "QuSpin" if quspin else "n/a",
        "SamplingFrequency": recording.rate,
        "RecordingDuration": (recording.samples - 1) / recording.rate,
        "SoftwareFilters": recording.software_filters or "n/a",
        **{key: stated[key] for key in _PASSED_ON if stated.get(key)},
    }


def _channels(drafted: Rows, recording: Recording) -> Rows:
    """With the filters that each channel has been through, and with OPM references as such."""
    header, *rows = drafted
    mended = []
    for row, channel in zip(rows, recording.layout.channels, strict=True):
        cells = dict(zip(header, row, strict=True))
        cells["sampling_frequency"] = str(recording.rate)
        if (channel.kind, cells["type"]) == ("reference", "MEGMAG"):
            cells["type"] = "MEGREFMAG"
        if channel.is_field or recording.aux_types.get(channel.name) in ELECTRODE_TYPES:
            low_hz, high_hz = recording.band if channel.is_field else recording.source_band
            high_hz = min(high_hz, recording.rate / 2)
            cells |= {"low_cutoff": str(low_hz), "high_cutoff": str(high_hz)}
        else:
            cells |= {"low_cutoff": "n/a", "high_cutoff": "n/a"}
        mended.append([to_inert(from_inert(cells[name])) for name in header])
    return [header, *mended]


def _events(recording: Recording) -> Rows:
    """From the events themselves, whose samples the FIF file's annotations may round."""
    names, rate, first = recording.layout.names, recording.rate, recording.first
    renamed, rows = stored_names(names, for_bids=True), []
    for each in labelled(recording.events, names, rate, first, recording.stop):
        others = each.event.fields.get("columns")
        about = ",".join(renamed.get(name, name) for name in each.channels)
        cells = {
            "onset": f"{(each.first - first) / rate:.6f}",
            "duration": f"{(each.stop - each.first) / rate:.6f}",
            "trial_type": _as_text(each.description),
            "sample": str(each.first - first),
            "channel": about or "n/a",
        }
        for name, cell in others.items() if isinstance(others, dict) else ():
            cells.setdefault(_as_text(name), cell if is_number(str(cell)) else _as_text(cell))
        rows.append(cells)
    header = list(dict.fromkeys(name for cells in rows for name in cells))
    return [header, *([str(cells.get(name, "n/a")) for name in header] for cells in rows)]


def _as_text(label: object) -> str:
    """A cell that is neither a formula, nor the start of a quotation, nor a missing value."""
    text = printable(label)
    return f"'{text}" if is_missing(text.strip()) or text.startswith('"') else to_inert(text)


def _without_unknown_points(content: dict[str, Any]) -> dict[str, Any]:
    """MNE-BIDS gives a landmark that was not digitised an empty list, which BIDS forbids."""
    for key in ("HeadCoilCoordinates", "AnatomicalLandmarkCoordinates"):
        content[key] = {name: at for name, at in content.get(key, {}).items() if at}
    return content
