"""What a release recorded means the same to all later code."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from releases import results
from releases.results import CLEANED, RECORDINGS

from opmd.formats.readers import open_recording
from support.commands import opmd

RELEASES = sorted(Path(__file__).parent.glob("version*"))


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def expected(release):
    return json.loads((release / "expected.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def exported(release, tmp_path_factory):
    return results.exports(release, tmp_path_factory.mktemp("exported"))


def assert_holds(actual, expected, where, **tolerance):
    """Equal, but that maps may have gained keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in actual, f"{where}.{key} is gone"
            assert_holds(actual[key], value, f"{where}.{key}", **tolerance)
    elif isinstance(expected, list):
        assert len(actual) == len(expected), where
        for index, pair in enumerate(zip(actual, expected, strict=True)):
            assert_holds(*pair, f"{where}[{index}]", **tolerance)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, **tolerance), where
    else:
        assert actual == expected, where


def samples(path):
    with open_recording(path) as recording:
        return recording.read(recording.first, recording.samples)


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_gives_the_same_samples_events_and_channels(release, expected, name):
    read = results.reading(release / RECORDINGS[name])
    assert_holds(read, expected[name]["read"], name, rel=1e-12, abs=1e-20)


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_exports_the_same_fif(release, expected, exported, name):
    raw = exported[name]
    assert_holds(results.description(raw), expected[name]["export"], name, rel=0, abs=1e-6)
    stored = np.fromfile(release / RECORDINGS[name], ">f4").reshape(raw.n_times, -1).T
    assert_allclose(raw.get_data(), stored, rtol=2e-7, atol=0)


@pytest.mark.parametrize("name", CLEANED)
def test_a_forward_model_gets_the_same_gain_and_rank(release, expected, exported, name):
    with np.load(release / "gains.npz") as gains:
        for case, rank, gain in results.gains(release / RECORDINGS[name], exported[name].info):
            assert rank == expected[name]["rank"][case], case
            assert_allclose(gain, gains[f"{name}, {case}"], rtol=0, atol=1e-5, err_msg=case)


@pytest.mark.parametrize("how", ["calibration", "other-methods", "follow"])
def test_a_run_is_cleaned_again_with_what_was_stored(release, tmp_path, how):
    """The algorithm may change, so the samples need not be the recorded ones."""
    raw, again = release / RECORDINGS["raw"], tmp_path / "again_meg.bin"
    options = {
        # Without live learning, only the calibration can remove anything.
        "calibration": [
            *("--calibration", release / "run-01_calibration.npz"),
            *("--stages", "filter,fsssc", "--set", "fsssc.live=false"),
        ],
        "other-methods": [
            *("--calibration", release / "run-01_calibration.npz"),
            *("--stages", "filter,gradiometer,s3p,lines"),
        ],
        "follow": ["--follow"],
    }
    opmd("clean", raw, "-o", again, *options[how])
    before, after = samples(raw), samples(again)
    assert after.shape == before.shape
    assert np.isfinite(after).all()
    taper = np.hanning(before.shape[1])
    mains = np.exp(-2j * np.pi * 60 / 500 * np.arange(len(taper))) * taper
    assert 0 < np.linalg.norm(after[:7] @ mains) < np.linalg.norm(before[:7] @ mains) / 10
