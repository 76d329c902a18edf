"""Corrections to the BIDS sidecars, where MNE-BIDS does not know of OPMs or of cleaning."""

from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..recording import Recording
from ..store.output import write_json
from ..tables.events import to_cell
from ..tables.text import read_json

if TYPE_CHECKING:
    from mne.io import BaseRaw
    from mne_bids import BIDSPath

DERIVATIVES = Path("derivatives", "opmd")
QUSPIN_COILS = (8001, 8002)
_INDENT = 4  # As MNE-BIDS writes JSON.


def mend_sidecars(
    raw: "BaseRaw", target: "BIDSPath", recording: Recording, keys: dict[str, Any]
) -> None:
    """`keys` are added to the `_meg.json`."""
    sidecar = _sidecar(target, "meg", ".json")
    quspin = any(entry["coil_type"] in QUSPIN_COILS for entry in raw.info["chs"])
    # MNE-BIDS takes every FIF file for Elekta's.
    maker = recording.details.get("Manufacturer") or ("QuSpin" if quspin else "n/a")
    keys = keys | {"Manufacturer": maker, "SoftwareFilters": recording.stages or "n/a"}
    write_json(sidecar, read_json(sidecar) | keys, _INDENT)
    _rewrite_events(raw, target)
    _retype_references(raw, target)
    for path in target.directory.glob("*_coordsystem.json"):
        _drop_unknown_points(path)


def _rewrite_events(raw: "BaseRaw", target: "BIDSPath") -> None:
    """MNE-BIDS writes text as it is, which a spreadsheet may take for a formula."""
    table = _sidecar(target, "events", ".tsv")
    if not table.exists():
        return
    annotations, rate = raw.annotations, raw.info["sfreq"]
    lines = ["onset\tduration\ttrial_type\tsample\tchannel"]
    for onset, duration, text, names in zip(
        annotations.onset - raw.first_time,
        annotations.duration,
        annotations.description,
        annotations.ch_names,
        strict=True,
    ):
        sample = max(0, round(onset * rate))
        about = to_cell(",".join(names)) if names else "n/a"
        lines.append(f"{sample / rate:.6f}\t{duration:.6f}\t{to_cell(text)}\t{sample}\t{about}")
    table.write_text("\n".join(lines) + "\n", encoding="utf-8")
    columns = {
        "trial_type": "A marker's text, a trigger's line and code, a gap, or a change of state.",
        "sample": "The sample of the onset, counted from 0 at the start of the file.",
        "channel": "The channel that the event concerns.",
    }
    described = {name: {"Description": text} for name, text in columns.items()}
    write_json(table.with_suffix(".json"), described, _INDENT)


def _retype_references(raw: "BaseRaw", target: "BIDSPath") -> None:
    """MNE-BIDS goes by the coil, and so lists an OPM reference as a sensor on the scalp."""
    table = _sidecar(target, "channels", ".tsv")
    header, *lines = table.read_text(encoding="utf-8").splitlines()
    lines = [
        line.replace("\tMEGMAG\t", "\tMEGREFMAG\t", 1) if kind == "ref_meg" else line
        for line, kind in zip(lines, raw.get_channel_types(), strict=True)
    ]
    table.write_text("\n".join([header, *lines, ""]), encoding="utf-8")


def _drop_unknown_points(path: Path) -> None:
    """MNE-BIDS gives a landmark that was not digitised an empty list, which BIDS forbids."""
    content = read_json(path)
    for key in ("HeadCoilCoordinates", "AnatomicalLandmarkCoordinates"):
        content[key] = {name: at for name, at in content.get(key, {}).items() if at}
    write_json(path, content, _INDENT)


def _sidecar(target: "BIDSPath", suffix: str, extension: str) -> Path:
    return target.directory / target.copy().update(suffix=suffix, extension=extension).basename


def describe_derivatives(root: Path) -> None:
    from mne_bids import make_dataset_description

    make_dataset_description(path=root, name="[Unspecified]", overwrite=False, verbose="error")
    path = root / DERIVATIVES / "dataset_description.json"
    keys = {
        "Name": "MEG cleaned by opmd",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "opmd", "Version": version("opmd")}],
        "DatasetLinks": {"raw": "../.."},
    }
    write_json(path, read_json(path) | keys, _INDENT)
