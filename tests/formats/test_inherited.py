"""A file in a BIDS dataset, with sidecars beside it and above it."""

import json

import mne
import numpy as np
import pytest

from opmd.core.spans import bad_channels
from support.files import load, write_foreign_fil

RUN = "sub-01/ses-1/meg/sub-01_ses-1_task-a_run-01"


def put(root, **files):
    for name, content in files.items():
        text = json.dumps(content) if isinstance(content, dict) else content.replace(" ", "\t")
        (root / name).write_text(text, "utf-8")


def channels(bad):
    rows = (f"S{n} MEGMAG T {'bad' if n == bad else 'good'} 1 80\n" for n in range(3))
    return "name type units status low_cutoff high_cutoff\n" + "".join(rows)


def labels(recording):
    marks = (event for event in recording.events if event.kind == "marker")
    return [(event.sample - recording.first, event.fields["text"]) for event in marks]


@pytest.fixture
def fif(tmp_path):
    (tmp_path / RUN).parent.mkdir(parents=True)
    info = mne.create_info(["S0", "S1", "S2"], 1200.0, "mag")
    info["bads"] = ["S0"]
    raw = mne.io.RawArray(np.zeros((3, 3600)), info, 600, verbose="error")
    raw.set_annotations(mne.Annotations([0.5, 1, 2, 2.5], 0, ["old", "go", "BAD_x", "own"]))
    raw.save(tmp_path / f"{RUN}_meg.fif", verbose="error")
    return tmp_path / f"{RUN}_meg.fif"


@pytest.fixture
def fil(tmp_path):
    (folder := (tmp_path / RUN).parent).mkdir(parents=True)
    path = write_foreign_fil(folder, np.zeros((3, 3600)), prefix=f"{(tmp_path / RUN).name}_")
    (tmp_path / f"{RUN}_channels.tsv").unlink()
    return path


@pytest.mark.parametrize("format", ["fif", "fil"])
def test_the_nearest_table_counts_and_descriptions_add_up(tmp_path, request, format):
    path = request.getfixturevalue(format)
    scans = f"filename acq_time\nmeg/{path.name} 1920-01-01T00:00:00\n"
    files = {
        "task-a_channels.tsv": channels(bad=1),
        "sub-01/sub-01_task-a_channels.tsv": channels(bad=2),
        "sub-01/ses-1/meg/sub-01_ses-1_task-b_channels.tsv": channels(bad=0),
        "task-a_events.tsv": "onset duration trial_type\n1.5 0 left\n",
        "meg.json": {"InstitutionName": "Top", "TaskName": "Top"},
        "task-a_meg.json": {"TaskName": "a"},
        "sub-01/ses-1/sub-01_ses-1_scans.tsv": scans,
    }
    put(tmp_path, **files)
    recording, _ = load(path)
    assert bad_channels(recording.events, recording.first, recording.stop) == {"S2"}
    assert (1800, "left") in labels(recording)
    assert (recording.details["InstitutionName"], recording.details["TaskName"]) == ("Top", "a")
    assert recording.band == (1, 80)
    assert recording.time_of(0) == -18263 * 86400 * 10**9


def test_the_table_corrects_the_annotations_and_merges_no_conditions(tmp_path, fif):
    rows = ["0.5 0 new n/a", "1.1 0 go 1", "1.25 0 tone 1", "1.5 0 tone 2", "2.25 0 n/a 7"]
    put(tmp_path, **{f"{RUN}_events.tsv": "\n".join(["onset duration trial_type value", *rows])})
    recording, _ = load(fif)
    assert dict(labels(recording)) == {
        600: "new",
        1320: "go",
        1500: "tone/1",
        1800: "tone/2",
        2400: "BAD_x",
        2700: "7",
        3000: "own",
    }
    assert len(labels(recording)) == 7
    assert "which are kept: own" in recording.warnings[0]


def test_a_sample_decides_where_the_onset_is_too_coarse(tmp_path, fif):
    put(tmp_path, **{f"{RUN}_events.tsv": "onset sample value\n0.1 123 a\n0.2 241 b\n0.3 960 c\n"})
    assert labels(load(fif)[0])[:3] == [(123, "a"), (240, "b"), (360, "c")]


def test_another_recordings_table_is_not_inherited(tmp_path, fif):
    other = RUN.removesuffix("_run-01")
    put(tmp_path, **{f"{other}_meg.fif": "", f"{other}_events.tsv": "onset value\n0.1 theirs\n"})
    assert "theirs" not in dict(labels(load(fif)[0])).values()
