import json
import subprocess
import sys
import tracemalloc
from pathlib import Path
from shutil import which

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.core.layout import Channel, Layout
from opmd.formats.bids.dataset import Labels, open_dataset
from opmd.formats.inputs import protecting_inputs
from opmd.formats.mne.info import to_info
from opmd.formats.readers import open_recording
from support.files import FIDUCIALS, helmet, load, noise, write

mne_bids = pytest.importorskip("mne_bids")

START_NS = 1_700_000_000 * 10**9
EVENTS = [
    Event(0, "channel", {"channel": "CH3", "bad": True, "reason": "flat"}),
    Event(10, "marker", {"text": '=1+1\t"a"'}),
    Event(10, "trigger", {"channel": "TRIG", "code": 1}),
    Event(50, "gap", {"samples": 20, "reason": "overrun"}),
]
RAW = "sub-P7/meg/sub-P7_task-rest_run-03"
CLEAN = f"derivatives/opmd/{RAW}_desc-clean"
ROOM = "sub-emptyroom/ses-20231114/meg/sub-emptyroom_ses-20231114_task-noise"


def export(root, path, room=None, labels=None, overwrite=False):
    with open_dataset(root, overwrite) as dataset, open_recording(path) as recording:
        if room:
            with open_recording(room) as empty:
                room = dataset.add_empty_room(empty)
        return dataset.add(recording, labels or Labels(), empty_room=room)


def contents(root):
    return {file: file.read_bytes() for file in root.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bids")
    write(folder / "room_meg.bin", data=noise(helmet(), seed=1), start_ns=START_NS)
    for stream, chain in (("raw", []), ("clean", [{"name": "filter", "settings": {"order": 2}}])):
        details = {"Subject": "P-7", "TaskName": "rest", "Stream": stream, "Chain": chain}
        path = folder / f"run-03_{stream}_meg.bin"
        write(path, events=EVENTS, details=details, start_ns=START_NS, line_hz=50)
        export(folder / "set", path, folder / "room_meg.bin")
    return folder / "set"


def test_raw_data_is_raw_cleaned_data_a_derivative_and_the_room_is_linked(root):
    found = {file.relative_to(root).as_posix() for file in root.rglob("*.fif")}
    assert found == {f"{name}_meg.fif" for name in (RAW, CLEAN, ROOM)}
    place = mne_bids.get_bids_path_from_fname(root / f"{RAW}_meg.fif")
    assert place.find_empty_room(use_sidecar_only=True).fpath == root / f"{ROOM}_meg.fif"
    raw = mne_bids.read_raw_bids(place, verbose="error")
    assert_array_equal(raw.get_data(), noise(helmet()))
    assert raw.info["bads"] == ["CH3"]
    assert raw.get_channel_types()[5:9] == ["mag", "ref_meg", "mag", "stim"]
    assert {"BAD_gap", "TRIG/1", '\'=1+1 "a"'} <= set(raw.annotations.description)
    assert "REF\tMEGREFMAG" in (root / f"{RAW}_channels.tsv").read_text("utf-8")
    sidecar = json.loads((root / f"{CLEAN}_meg.json").read_text("utf-8"))
    assert (sidecar["Manufacturer"], sidecar["SoftwareFilters"]) == (
        "QuSpin",
        {"filter": {"order": 2}},
    )


@pytest.mark.parametrize("part", [".", "derivatives/opmd"])
def test_the_bids_validator_finds_no_error(root, part):
    validator = which("bids-validator-deno", path=Path(sys.executable).parent)
    if not (validator := validator or which("bids-validator-deno")):
        pytest.skip("the BIDS validator is not installed: pip install bids-validator-deno")
    done = subprocess.run([validator, root / part, "--json"], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert "P7" in report["summary"]["subjects"]


@pytest.mark.parametrize(
    ("name", "labels", "message"),
    [
        ("run-03_raw_meg.bin", Labels(), "--overwrite"),
        ("run-03_raw_meg.bin", Labels(subject="../x"), "no BIDS label"),
        ("room_meg.bin", Labels(), "--subject and --task"),
    ],
)
def test_a_refused_export_changes_nothing(root, name, labels, message):
    before = contents(root)
    with pytest.raises(OpmdError, match=message):
        export(root, root.parent / name, labels=labels)
    assert contents(root) == before


@pytest.mark.parametrize("coil", [7501, 6001], ids=["Artemis", "KIT"])
def test_a_coil_that_mne_bids_cannot_describe_is_kept(tmp_path, coil):
    info = to_info(helmet(), 1000.0)
    info["chs"][0]["coil_type"] = coil
    write(tmp_path / "a.fif", info=info)
    added = export(tmp_path / "set", tmp_path / "a.fif", labels=Labels("1", task="rest"))
    assert load(added)[0].info["chs"][0]["coil_type"] == coil


def test_landmarks_that_were_not_digitised_are_not_listed(tmp_path):
    layout = helmet(fiducials={})
    info = to_info(layout, 1000.0)
    montage = mne.channels.make_dig_montage(hsp=[[0, 0, 0.1]], coord_frame="head")
    shape = [p for p in info.set_montage(montage, verbose="error")["dig"] if p["kind"] != 1]
    write(tmp_path / "a.fif", layout, info=mne.Info({**info, "dig": shape}))
    added = export(tmp_path / "set", tmp_path / "a.fif", labels=Labels("1", task="rest"))
    system = json.loads(added.with_name("sub-1_coordsystem.json").read_text("utf-8"))
    assert system["HeadCoilCoordinates"] == system["AnatomicalLandmarkCoordinates"] == {}


def test_a_second_room_of_the_same_day_and_a_second_subject_are_added(root, tmp_path):
    write(tmp_path / "room_meg.bin", data=noise(helmet(), seed=2), start_ns=START_NS)
    raw, other = root.parent / "run-03_raw_meg.bin", tmp_path / "set"
    export(other, raw, root.parent / "room_meg.bin")
    added = export(other, raw, tmp_path / "room_meg.bin", Labels(subject="P8"))
    sidecar = json.loads(added.with_suffix(".json").read_text("utf-8"))
    assert sidecar["AssociatedEmptyRoom"] == f"{ROOM}_run-02_meg.fif"
    participants = (other / "participants.tsv").read_text("utf-8")
    assert "sub-P7" in participants and "sub-P8" in participants


def add(folder, run=1, subject="01", overwrite=False, **stated):
    write(folder / "in_meg.bin", overwrite=True, **stated)
    labels = Labels(subject, task="a", run=run)
    return export(folder / "set", folder / "in_meg.bin", labels=labels, overwrite=overwrite)


def test_adding_a_run_changes_no_byte_of_the_users(tmp_path, caplog):
    add(tmp_path, start_ns=START_NS)
    typed = {
        "participants.tsv": "\ufeffparticipant_id\tage\tgroup\r\nsub-01\t031\tZürich".encode(),
        "participants.json": b'{"group": {}}',
        "README": b"Mine",
        "dataset_description.json": b'{"Name": "Mine", "Other": 1}',
        "task-a_meg.json": b'{"PowerLineFrequency": 60, "Manufacturer": "Cerca"}',
        "sub-01/sub-01_scans.tsv": "filename\tnote\nmeg/x.fif\tmüde\n".encode("cp1252"),
    }
    for name, content in typed.items():
        (tmp_path / "set" / name).write_bytes(content)
    before = contents(tmp_path / "set")
    added = add(tmp_path, 2, layout=helmet(fiducials=FIDUCIALS | {"nasion": (0, 0.12, 0)}))
    add(tmp_path, subject="02")
    after = contents(tmp_path / "set")
    changed = {f.name: after[f].removeprefix(old) for f, old in before.items() if after[f] != old}
    assert changed == {
        "participants.tsv": b"\r\nsub-02\tn/a\tn/a\r\n",
        "sub-01_scans.tsv": b"meg/sub-01_task-a_run-02_meg.fif\tn/a\n",
    }
    assert "landmarks differ" in caplog.text
    recording, _ = load(added)
    assert (recording.line_hz, recording.details["Manufacturer"]) == (60, "Cerca")


def test_overwriting_a_run_leaves_nothing_of_the_old_one(tmp_path):
    old = add(tmp_path, events=EVENTS, start_ns=START_NS)
    old.rename(old.with_name(old.name.replace("_meg", "_split-01_meg")))
    scans = tmp_path / "set/sub-01/sub-01_scans.tsv"
    row = "meg/sub-01_task-a_run-01_split-01_meg.fif\t2023-11-14T22:13:20\tsleepy\n"
    scans.write_text(f"filename\tacq_time\tnote\n{row}", "utf-8")
    new = add(tmp_path, overwrite=True, layout=helmet(fiducials={}))
    endings = sorted(file.name.rpartition("_")[2] for file in new.parent.iterdir())
    assert endings == ["channels.tsv", "coordsystem.json", "meg.fif", "meg.json"]
    assert "NAS" not in new.with_name("sub-01_coordsystem.json").read_text("utf-8")
    assert scans.read_text("utf-8").splitlines()[1:] == [f"meg/{new.name}\tn/a\tsleepy"]
    assert load(new)[0].events == ()
    with protecting_inputs(), pytest.raises(OpmdError, match="is an input"):
        export(tmp_path / "set", new, labels=Labels("01", task="a", run=1), overwrite=True)


def test_a_late_run_and_an_anonymised_room_keep_their_samples_and_dates(tmp_path):
    first, start_ns = 30 * 86_400_000, -1_440_781_200 * 10**9  # 1924-05-06 07:00
    write(tmp_path / "room_meg.bin", first=first, start_ns=start_ns)
    markers = [Event(first + at, "marker", {"text": "a\\b"}) for at in (7, 333)]
    write(tmp_path / "a_meg.bin", first=first, start_ns=start_ns, events=markers)
    labels = Labels("1", task="a")
    added = export(tmp_path / "set", tmp_path / "a_meg.bin", tmp_path / "room_meg.bin", labels)
    raw = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(added), verbose="error")
    events, names = mne.events_from_annotations(raw, verbose="error")
    assert (events[:, 0].tolist(), list(names)) == ([7, 333], ["a\\b"])
    assert raw.info["meas_date"].isoformat() == "1924-05-06T07:00:00+00:00"
    assert (tmp_path / "set/sub-emptyroom/ses-19240506").is_dir()


def test_each_channel_states_its_own_filters_and_no_name_is_a_formula(tmp_path):
    layout = Layout((Channel("=1+1"), Channel("Cz", "aux", "V"), Channel("T", "trigger", "V")))
    details = {"Chain": [{"name": "filter", "settings": {"highpass_hz": 2, "lowpass_hz": 40}}]}
    added = add(tmp_path, layout=layout, details=details, aux_types={"Cz": "EEG"})
    table = added.with_name(added.name.replace("meg.fif", "channels.tsv")).read_text("utf-8")
    assert [line.split("\t")[:5] for line in table.splitlines()[1:]] == [
        ["'=1+1", "MEGMAG", "T", "2.0", "40.0"],
        ["Cz", "EEG", "V", "0.0", "500.0"],
        ["T", "TRIG", "V", "n/a", "n/a"],
    ]
    raw = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(added), verbose="error")
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0, 500)
    assert load(added)[0].layout.names == layout.names


def test_a_run_ten_times_as_long_takes_no_more_memory(tmp_path):
    def peak(samples):
        layout, data = Layout((Channel("A"),)), np.zeros((1, samples), np.float32)
        write(tmp_path / "a_meg.bin", layout, data, overwrite=True)
        tracemalloc.start()
        export(tmp_path / "set", tmp_path / "a_meg.bin", None, Labels("1", task="a"), True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(500_000) < peak(50_000) + 300_000
