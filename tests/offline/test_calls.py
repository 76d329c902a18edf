import pickle

import mne
import numpy as np
import pytest

from opmd import offline
from opmd.core.errors import OpmdError
from opmd.formats.readers import open_recording
from opmd.offline.cleaning import clean_file
from opmd.offline.scoring import clean_array
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.runner import Runner
from support.raws import simulated

mne.set_log_level("error")


def forward_for(raw):
    places = {"rr": np.array([[0.02, 0, 0.05], [-0.03, 0.02, 0.04]]), "nn": np.eye(3)[[2, 2]]}
    head = mne.make_sphere_model((0, 0, 0), head_radius=None)
    sources = mne.setup_volume_source_space(pos=places)
    return mne.make_forward_solution(raw.info, None, sources, head, ignore_ref=True)


def level(raw, start_s, stop_s):
    return raw.get_data("mag", tmin=start_s, tmax=stop_s).std()


@pytest.fixture(scope="module")
def empty():
    return simulated(10, scene="empty", seed=1)


@pytest.mark.parametrize("date", [None, 1.7e9])
def test_the_call_gives_what_the_command_gives_and_leaves_its_input(tmp_path, empty, date):
    raw = simulated(7, first_samp=1234).set_meas_date(date)
    raw.info["bads"] = [raw.ch_names[3]]
    raw.set_annotations(mne.Annotations([1.2345, 3], [0, 0.5], ["left", "BAD_cough"]))
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    empty.save(tmp_path / "room_raw.fif", fmt="double")
    before = raw.copy()

    cleaned = offline.clean(raw, empty_room=empty, settings={"fsssc.gamma": 100})

    config = load_config(sets=["fsssc.gamma=100", f"calibration={tmp_path / 'room_raw.fif'}"])
    clean_file(tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", config)
    written = mne.io.read_raw_fif(tmp_path / "b_raw.fif")
    assert np.abs(cleaned.get_data("mag") - written.get_data("mag")).max() < 1e-16
    assert level(cleaned, 1, 7) < level(raw.copy().filter(2, None), 1, 7) / 5
    assert sorted(cleaned.annotations.description) == sorted(written.annotations.description)
    assert np.allclose(cleaned.annotations.onset, written.annotations.onset, atol=0.004)
    own = cleaned.annotations[np.isin(cleaned.annotations.description, ["left", "BAD_cough"])]
    assert np.array_equal(own.onset, raw.annotations.onset)
    assert np.array_equal(mne.find_events(cleaned), mne.find_events(raw))
    assert (cleaned.first_samp, cleaned.info["bads"]) == (1234, raw.info["bads"])
    assert cleaned.info["meas_date"] == raw.info["meas_date"]
    for ours, theirs in zip(cleaned.info["chs"], raw.info["chs"], strict=True):
        assert np.array_equal(ours["loc"], theirs["loc"], equal_nan=True)
    assert np.array_equal(raw.get_data(), before.get_data())
    assert raw.annotations == before.annotations
    assert mne.utils.object_diff(raw.info, before.info) == ""

    forward = forward_for(cleaned)
    stored = offline.chain_forward(forward, tmp_path / "b_raw.fif", (10, 10), 6.5, 6.5)
    cropped = pickle.loads(pickle.dumps(cleaned)).copy().crop(6)
    ours = offline.chain_forward(forward, cropped, (10, 10), 0.5, 0.5)
    gain = stored.forward["sol"]["data"]
    assert np.abs(ours.forward["sol"]["data"] - gain).max() < 1e-3 * np.abs(gain).max()
    assert ours.rank == stored.rank == {"mag": 27}


def test_a_calibration_serves_as_an_object_and_as_a_file(tmp_path, empty):
    raw, how = simulated(2), {"stages": ["filter", "ssp"], "settings": {"ssp": {"rank": 4}}}
    calibration = offline.calibrate(empty, tmp_path / "room.npz", **how)
    one = offline.clean(raw, calibration=calibration, **how)
    other = offline.clean(raw, calibration=tmp_path / "room.npz", **how)
    assert np.array_equal(one.get_data(), other.get_data())
    assert len(one.info["projs"]) == 4
    one.save(tmp_path / "clean_raw.fif")
    with open_recording(tmp_path / "clean_raw.fif") as saved:
        assert saved.stages["ssp"]["rank"] == 4


def test_wrong_arguments_are_named(empty):
    for arguments, message in (
        ({"settings": {"fsssc.gama": 1}}, "fsssc.gamma"),
        ({"empty_room": empty, "calibration": "room.npz"}, "one of them"),
        ({"empty_room": np.zeros((3, 3))}, "not ndarray"),
        ({"references": ["nowhere"]}, "no channel 'nowhere'"),
    ):
        with pytest.raises(OpmdError, match=message):
            offline.clean(empty, **arguments)
    with pytest.raises(OpmdError, match="holds no chain"):
        offline.chain_forward(None, empty)


def test_with_no_calibration_the_start_is_cleaned_and_the_rest_is_as_live():
    raw = simulated(10)
    cleaned = offline.clean(raw)
    assert level(cleaned, 0.5, 4.5) < 1.5 * level(cleaned, 7, 10)
    layout = cleaned.provenance.recording.layout
    rows, later = layout.rows("primary"), slice(7 * 250, None)
    live = clean_array(Runner(load_config(), layout, 250.0), raw.get_data())[rows]
    assert live[:, 125:1125].std() > 10 * level(cleaned, 0.5, 4.5)
    assert np.array_equal(cleaned.get_data(rows)[:, later], live[:, later])


def test_fast_stays_causal():
    raw = simulated(5)
    fast = offline.clean(raw, stream="fast").get_data()
    assert np.array_equal(fast, offline.clean(raw, stream="fast", stages="filter").get_data())


def test_a_file_of_five_seconds_is_cleaned_and_its_model_is_stored(tmp_path):
    raw = simulated(5)
    raw.save(tmp_path / "a_raw.fif")
    clean_file(tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", load_config())
    cleaned = mne.io.read_raw_fif(tmp_path / "b_raw.fif")
    assert level(cleaned, 0.5, 5) < level(offline.clean(raw, stages="filter"), 0.5, 5) / 10
    forward = forward_for(cleaned)
    chained = offline.chain_forward(forward, tmp_path / "b_raw.fif", (10, 10), 0, 0).forward
    change = np.linalg.norm(chained["sol"]["data"] - forward["sol"]["data"])
    assert 1e-3 < change / np.linalg.norm(forward["sol"]["data"]) < 0.5


def test_a_file_too_short_to_learn_from_says_so(caplog):
    offline.clean(simulated(1.5))
    assert "fsssc removes nothing" in caplog.text
