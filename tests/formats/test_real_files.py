"""Other people's files, against readers that share no code with ours."""

import shutil

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from opmd.formats.tables.delimited import Table
from opmd.formats.tables.positions import read_positions
from opmd.formats.vendors.optitrack import read_optitrack
from support.files import load

ARTEMIS = "squid/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin"


@pytest.mark.parametrize(
    ("name", "references"),
    [
        ("cerca/cerca_meg.bin", 0),
        ("cerca/cerca_raw.fif", 0),
        ("fil-hfc/hfc1_meg.bin", 0),
        ("squid/test_2s.sqd", 3),
        (ARTEMIS, 12),
    ],
)
def test_a_recording_agrees_with_mne(real_data, name, references):
    recording, data = load(real_data / name)
    options = {"add_head_trans": False} if name == ARTEMIS else {}
    raw = mne.io.read_raw(real_data / name, verbose="error", **options)
    layout = recording.layout
    assert (list(layout.names), recording.rate) == (raw.ch_names, raw.info["sfreq"])
    assert len(layout.rows("reference")) == references
    assert_allclose(data, raw.get_data(), rtol=1e-6)
    places = np.array([entry["loc"] for entry in raw.info["chs"]])[layout.field_rows]
    # KIT's references all lie at the origin and point up, which is no geometry.
    places[~places[:, :3].any(axis=1)] = np.nan
    assert_allclose(layout.positions[layout.field_rows], places[:, :3], atol=1e-7)
    assert_allclose(layout.orientations[layout.field_rows], places[:, 9:], atol=1e-3)


def test_the_cmeg_file_equals_its_conversion(real_data):
    fif = real_data / "cerca/cerca_raw.fif"
    recording, data = load(real_data / "cerca/20220623_095714.cMEG", layout=fif)
    raw = mne.io.read_raw_fif(fif, verbose="error")
    assert recording.rate == raw.info["sfreq"]
    assert_allclose(np.roll(data, -8, axis=0), raw.get_data(), rtol=1e-6)
    places = [entry["loc"][:3] for entry in raw.info["chs"][:128]]
    assert_array_equal(recording.layout.positions[8:], places)


@pytest.mark.parametrize("name", ["first", "second", "clipped", "tone"])
def test_a_bench_file_agrees_with_numpy(real_data, name):
    path = real_data / f"quspin-bench/{name}.csv"
    recording, data = load(path, unit="pT")
    assert_array_equal(data, np.loadtxt(path, delimiter=",", skiprows=1).T[1:] * 1e-12)
    assert 990 < recording.rate < 997
    assert not recording.events


def test_the_lvm_file_agrees_with_numpy(real_data):
    path = real_data / "quspin-lvm/quspin_N1_test_data.lvm"
    recording, data = load(path)
    expected = np.loadtxt(path, skiprows=23).T[1:]
    expected[:192] *= 1e-12
    assert_array_equal(data, expected)
    counts = [len(recording.layout.rows(kind)) for kind in ("primary", "trigger", "aux")]
    assert (recording.rate, counts) == (375, [192, 11, 21])


@pytest.mark.parametrize(
    ("name", "header", "metres"),
    [
        ("cerca-helmets/M1p5_2YO_info.tsv", 1, 1),
        ("cerca-helmets/M1p5_adult_L_locs.tsv", 1, 1),
        ("ucl-2018/positions.tsv", 1, 1e-3),
        ("ucl-2018/SEF_coarse.txt", 0, 1e-3),
        ("ucl-2018/wholeheadcast_opti_test.txt", 0, 1e-3),
    ],
)
def test_a_helmet_table_agrees_with_numpy(real_data, name, header, metres):
    path = real_data / "sidecars" / name
    expected = np.loadtxt(path, delimiter="\t", skiprows=header, usecols=range(header, header + 6))
    channels = read_positions(path).channels
    assert_allclose([c.position for c in channels], expected[:, :3] * metres)
    axes = expected[:, 3:] / np.linalg.norm(expected[:, 3:], axis=1, keepdims=True)
    assert_allclose([c.orientation for c in channels], axes)


def test_the_old_fil_dialect_opens_in_double_precision(real_data, tmp_path):
    folder = shutil.copytree(real_data / "sidecars/ucl-2018", tmp_path / "old")
    folder.chmod(0o700)
    values = 1e3 * np.random.default_rng(0).normal(size=(18, 100))
    values.T.astype(">f8").tofile(folder / "meg.bin")
    recording, data = load(folder / "meg.bin")
    layout = recording.layout
    assert_array_equal(data[:17], values[:17] * 1e-15)
    assert [layout.names[row] for row in layout.rows("reference")] == ["CL", "CM", "CO", "CP"]
    in_order = load(folder / "meg.bin", layout=folder / "SEF_coarse.txt")[0].layout
    assert_allclose(in_order.positions, layout.positions)
    assert len(list(Table(folder / "OPMpinout_20171018.txt").rows())) == 37


def test_the_motive_export_agrees_with_numpy_and_with_its_own_markers(real_data):
    path = real_data / "sidecars/optitrack/optiTest.csv"
    track = read_optitrack(path)
    table = np.genfromtxt(path, delimiter=",", skip_header=8, usecols=range(11))
    assert track.lost == 1
    assert_array_equal(track.positions, table[:, 5:8])
    # With the right order of the angles, a marker stands still in the body's frame.
    marker = Rotation.from_quat(track.quaternions).apply(table[:, 8:] - table[:, 5:8], inverse=True)
    assert marker.std(axis=0).max() < 1e-5
