import json
from functools import partial

import mne
import mne_bids
import numpy as np
import pytest

from opmd.formats.bids.runs import likely_empty_room
from opmd.formats.recording import ReadOptions
from opmd.offline.batch import Batch
from opmd.offline.finding import find_recordings
from opmd.offline.provenance import run_of
from opmd.pipeline.config.schema import load_config
from support.commands import opmd
from support.raws import simulated

mne.set_log_level("error")


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("{}")


def test_a_folder_is_cleaned_past_a_broken_file(tmp_path):
    day = tmp_path / "day"
    touch(day, "b_raw.fif", "later/notes.txt")
    simulated().save(day / "a_raw.fif")
    simulated(seed=2).save(day / "later/c_raw.fif")
    simulated(scene="empty").save(day / "room_raw.fif")
    how = ("--calibration", day / "room_raw.fif", "--stages", "filter,ssp")
    done = opmd("clean", day, "-o", day / "out", *how, status=1)
    assert "Cleaned 2 of 3" in done.stdout
    assert "b_raw.fif" in done.stderr.splitlines()[-1]
    written = sorted(path.relative_to(day).as_posix() for path in day.glob("out/**/*.fif"))
    assert written == ["out/a_clean_raw.fif", "out/later/c_clean_raw.fif"]
    assert len(mne.io.read_info(day / written[1])["projs"]) == 3


def test_a_search_takes_each_raw_recording_once_and_names_all_apart(tmp_path):
    touch(tmp_path, "a_raw.fif", "a_raw-1.fif", "a.lvm", "a-fwd.fif", "a-epo.fif", "scores.csv")
    touch(tmp_path, "run-01_raw_meg.bin", "run-01_clean_meg.bin", "take-2.fif", ".hidden/x.fif")
    touch(tmp_path, "P_meg_001.cMEG", "P_meg_002.cMEG", "bench/one.csv", "out/b_raw.fif")
    found = find_recordings([tmp_path, tmp_path / "a.lvm"], [tmp_path / "out"])
    names = {"P_meg_001", "a_lvm", "a_fif", "run-01", "take-2", "bench/one"}
    assert sorted(each.name.as_posix() for each in found) == sorted(names)
    found = find_recordings([tmp_path / "mon/x_raw.fif", tmp_path / "tue/x_raw.fif"])
    assert [str(each.name) for each in found] == ["x_mon", "x_tue"]


def test_an_unlinked_run_gets_its_sessions_empty_room_or_the_nearest_in_time(tmp_path):
    rooms = [
        f"sub-emptyroom/ses-{day}/meg/sub-emptyroom_ses-{day}_task-noise_meg.fif"
        for day in (20240101, 20240301)
    ]
    own = "sub-2/meg/sub-2_task-noise_meg.fif"
    touch(tmp_path, "dataset_description.json", *rooms, own)
    for run, room in (
        ("sub-1/ses-20240220/meg/sub-1_ses-20240220_task-a_meg.fif", tmp_path / rooms[1]),
        ("sub-2/meg/sub-2_task-a_meg.fif", tmp_path / own),
        ("sub-3/meg/sub-3_task-a_meg.fif", None),
    ):
        assert likely_empty_room(tmp_path / run, tmp_path) == room


@pytest.mark.filterwarnings("ignore")
def test_a_bids_dataset_is_cleaned_into_derivatives_with_each_runs_empty_room(tmp_path):
    root = tmp_path / "study"
    for number in (1, 2):
        run, room = simulated(room=number), simulated(2 + number, room=number, scene="empty")
        path = mne_bids.BIDSPath(f"0{number}", task="tones", acquisition="opm", root=root)
        dated = [raw.set_meas_date(1.7e9 + 1e6 * number) for raw in (run, room)]
        mne_bids.write_raw_bids(
            dated[0], path, empty_room=dated[1], format="FIF", allow_preload=True
        )
    config_for = partial(load_config, None, "filter,ssp", None, None)

    def clean_all(overwrite):
        batch = Batch([root], root, config_for, ReadOptions(), overwrite=overwrite)
        return [batch.clean(each) for each in batch.recordings], batch.failures

    done, failures = clean_all(overwrite=False)
    assert failures == {}
    top = root / "derivatives/opmd"
    assert done[1].path == top / "sub-02/meg/sub-02_task-tones_acq-opm_desc-clean_meg.fif"
    used = [load_config(run=run_of(each.path)).load_calibration().seconds for each in done]
    assert used == [3, 4]
    described = json.loads((top / "dataset_description.json").read_text())
    assert (described["DatasetType"], described["DatasetLinks"]) == ("derivative", {"raw": "../.."})
    sidecar = json.loads(done[1].path.with_suffix(".json").read_text())
    assert (root / sidecar["AssociatedEmptyRoom"].removeprefix("bids:raw:")).exists()
    read = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(done[1].path))
    assert np.linalg.matrix_rank(1e12 * read.get_data("mag"), tol=1e-3) == 28 - 3
    assert len(clean_all(overwrite=False)[1]) == 2
    assert clean_all(overwrite=True)[1] == {}
