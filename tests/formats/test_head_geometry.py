"""The head's points, the transform and calibrated gains, through every reader and writer."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from opmd.core.errors import OpmdError
from opmd.core.frames import as_transform, as_vector, head_frame, rigid, transformed
from opmd.core.layout import Layout
from opmd.formats.bids.dataset import Labels, open_dataset
from opmd.formats.export import export_file
from opmd.formats.mne.write import save_layout_fif
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from opmd.formats.tables.points import read_points
from opmd.formats.tables.positions import write_positions
from support.files import FIDUCIALS, helmet, load, write, write_foreign_fil

POINTS = tuple(map(as_vector, np.random.default_rng(0).uniform(-0.08, 0.08, (24, 3))))
DIGITISED = replace(
    helmet(),
    device_to_head=as_transform(head_frame(**FIDUCIALS)),
    head_coils=POINTS[:4],
    head_shape=POINTS[4:],
)
ELSEWHERE = rigid(Rotation.from_rotvec((0.1, -0.2, 0.3)).as_matrix(), np.array((0.01, 0, 0.02)))


def in_head(layout):
    points = [layout.fiducials[name] for name in FIDUCIALS]
    return transformed(layout.head_transform(), [*points, *layout.head_coils, *layout.head_shape])


def assert_same_head(layout, expected):
    assert_allclose(layout.device_to_head, expected.device_to_head, atol=1e-6)
    assert len(layout.head_coils) == len(expected.head_coils)
    assert_allclose(in_head(layout), in_head(expected), atol=1e-7)


@pytest.mark.parametrize("first", ["a_raw.fif", "a_meg.bin"])
@pytest.mark.parametrize("second", ["b_raw.fif", "b_meg.bin"])
def test_the_head_passes_from_any_format_to_any_other(tmp_path, first, second):
    write(tmp_path / first, DIGITISED)
    with open_recording(tmp_path / first) as recording:
        export_file(recording, tmp_path / second)
    assert_same_head(load(tmp_path / second)[0].layout, DIGITISED)
    assert Layout.from_map(json.loads(json.dumps(DIGITISED.to_map()))) == DIGITISED


@pytest.mark.parametrize("name", ["bare_raw.fif", "bare_meg.bin"])
def test_a_layout_file_brings_its_head_to_an_export_and_to_bids(tmp_path, name):
    write(tmp_path / name, helmet(fiducials={}))
    save_layout_fif(tmp_path / "coreg.fif", DIGITISED, 1000.0, None)
    options = ReadOptions(layout=tmp_path / "coreg.fif")
    with (
        open_recording(tmp_path / name, options) as recording,
        open_dataset(tmp_path / "b") as bids,
    ):
        path = bids.add(recording, Labels("01", task="rest"))
    assert [p["kind"] for p in mne.io.read_info(path)["dig"]] == [1] * 3 + [2] * 4 + [4] * 20
    assert_same_head(load(path)[0].layout, DIGITISED)
    listed = json.loads(next(path.parent.glob("*_coordsystem.json")).read_text())
    assert_allclose(listed["HeadCoilCoordinates"]["coil4"], in_head(DIGITISED)[6], atol=1e-7)


def test_a_new_transform_takes_the_digitised_points_with_the_head(tmp_path):
    write(tmp_path / "a_raw.fif", DIGITISED)
    with open_recording(tmp_path / "a_raw.fif") as recording:
        recording.layout = recording.layout.with_head_at(ELSEWHERE)
        export_file(recording, tmp_path / "b_raw.fif")
    layout = load(tmp_path / "b_raw.fif")[0].layout
    assert_allclose(layout.device_to_head, ELSEWHERE, atol=1e-6)
    assert_allclose(in_head(layout), in_head(DIGITISED), atol=1e-7)


def test_the_head_frame_is_mnes():
    assert_allclose(head_frame(*POINTS[:3]), mne.transforms.get_ras_to_neuromag_trans(*POINTS[:3]))


@pytest.mark.parametrize("millimetres, count", [(70, 3), (1, 0)])
def test_a_fil_sidecar_gives_coils_unless_they_are_placeholders(tmp_path, millimetres, count):
    path = write_foreign_fil(tmp_path, np.ones((2, 10)))
    coils = {f"coil{n}": list(at) for n, at in enumerate(millimetres * np.eye(3), 1)}
    content = {"MEGCoordinateUnits": "mm", "HeadCoilCoordinates": coils}
    (tmp_path / "lab_coordsystem.json").write_text(json.dumps(content))
    assert_allclose(np.reshape(load(path)[0].layout.head_coils, (-1, 3)), 0.07 * np.eye(3)[:count])


@pytest.mark.parametrize("file", ["layout.tsv", "layout.fif"])
@pytest.mark.parametrize("copy", ["b_raw.fif", "b_meg.bin"])
def test_a_calibrated_gain_counts_once_and_an_unfitted_channel_has_no_place(tmp_path, file, copy):
    data = write(tmp_path / "a_meg.bin")
    first, second, *others = helmet().channels
    unfitted = replace(second, position=None, orientation=None)
    calibrated = Layout((replace(first, gain=1.25), unfitted, *others))
    if file.endswith(".fif"):
        save_layout_fif(tmp_path / file, calibrated, 1000.0, None)
    else:
        write_positions(tmp_path / file, calibrated.channels[:7])
    with open_recording(tmp_path / "a_meg.bin", ReadOptions(layout=tmp_path / file)) as recording:
        export_file(recording, tmp_path / copy)
    for options in ({}, {"layout": tmp_path / file}):
        recording, values = load(tmp_path / copy, **options)
        assert_allclose(values[:2], data[:2] / [[1.25], [1]], rtol=1e-6)
        assert recording.layout.channels[0].limit == pytest.approx(first.limit / 1.25, abs=0)
        assert recording.layout.placed[:3].tolist() == [True, False, True]


POLHEMUS = """\
2
1\t\t0\t0\t13
2\t\t-8\t0\t4
Nasion\t10.1\t0\t0
LPA\t0\t7.5\t0
RPA\t0\t-7.5\t0
HPI-N\t9\t0\t3
Nasion\t9.9\t0\t0
"""
NAMED = "name;x (mm);y;z\r\n;0;0;130\r\nhsp;-80,0;0;40\r\nNAS;100;0;0\r\nlpa;0;75;0\r\n"


@pytest.mark.parametrize("text", [POLHEMUS, NAMED + "rpa;0;-75;0\r\nCoil 1;90;0;30\r\n"])
def test_digitised_points_are_read_from_tables(tmp_path, text):
    (tmp_path / "points.txt").write_text(text, "utf-8-sig")
    head = read_points(tmp_path / "points.txt")
    assert_allclose([*head.fiducials.values()], [(0.1, 0, 0), (0, 0.075, 0), (0, -0.075, 0)])
    assert_allclose(head.head_coils, [(0.09, 0, 0.03)])
    assert_allclose(head.head_shape, [(0, 0, 0.13), (-0.08, 0, 0.04)])


@pytest.mark.parametrize(
    "text, message",
    [
        ("name x y z\n", "lists no points"),
        ("nas 0 100 0\nlpa -75 0\nrpa 75 0 0\n", "line 2: a point needs x, y and z"),
        ("nas 0 1e5 0\nlpa -75e3 0 0\nrpa 75e3 0 0\n", "none of m, cm and mm"),
        ("name x y z\nnas 0 nan 0\n", "line 2"),
    ],
)
def test_points_that_cannot_be_right_are_refused(tmp_path, text, message):
    (tmp_path / "points.txt").write_text(text)
    with pytest.raises(OpmdError, match=message):
        read_points(tmp_path / "points.txt")
