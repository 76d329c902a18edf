import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_equal

from opmd.core.changes import Calibration, Model
from opmd.core.errors import OpmdError
from opmd.formats.store.calibration import (
    calibration_from_bytes,
    calibration_to_bytes,
    load_calibration,
    save_calibration,
)
from opmd.formats.store.models import model_to_bytes
from opmd.formats.store.run_paths import RunPaths

ARRAYS = {"basis": np.arange(6, dtype=np.complex64).reshape(2, 3), "none": np.empty((0, 2))}
ROOM = Calibration(
    ("A", "Ø"), 1e8 / 99_999, 20.0, 2**60 + 1, {"fsssc": ARRAYS, "ssp": {}}, ("A",), {"hfc": "why"}
)


def test_a_calibration_comes_back_whole_and_needs_no_pickle(tmp_path):
    save_calibration(tmp_path / "room.npz", ROOM)
    loaded = load_calibration(tmp_path / "room.npz")
    assert_equal(vars(loaded), vars(ROOM))
    assert loaded.stages["fsssc"]["basis"].dtype == np.complex64
    with np.load(tmp_path / "room.npz", allow_pickle=False) as archive:
        assert dict(archive)["format_version"] == 1


def test_no_damage_to_a_calibration_goes_unnoticed():
    content = calibration_to_bytes(ROOM)
    for at in range(0, len(content), 7):
        damaged = content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :]
        try:
            assert_equal(vars(calibration_from_bytes(damaged)), vars(ROOM))
        except OpmdError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"format_version": 2}, r"version 2.*Upgrade"),
        ({"data": np.ones(3)}, "not an opmd calibration"),
        ({"format_version": 1, "kind": np.array([{}])}, "not an opmd calibration"),
    ],
)
def test_a_newer_foreign_or_pickled_archive_is_refused(tmp_path, members, message):
    np.savez(tmp_path / "other.npz", **members)
    with pytest.raises(OpmdError, match=message):
        load_calibration(tmp_path / "other.npz")


def test_a_model_is_not_taken_for_a_calibration():
    with pytest.raises(OpmdError, match="holds a model"):
        calibration_from_bytes(model_to_bytes(Model(1, "fsssc", 1, ARRAYS)))


def test_a_run_gives_its_changes_in_order(tmp_path):
    run = RunPaths.of(tmp_path / "run-07_clean_meg.bin")
    assert run.changes() == []
    run.models.mkdir()
    run.model(900, "fsssc").write_bytes(model_to_bytes(Model(900, "fsssc", 800, ARRAYS)))
    save_calibration(run.recalibration(80), ROOM)
    recalibration, model = run.changes()
    assert (recalibration.sample, recalibration.calibration.rate) == (80, ROOM.rate)
    assert_equal(vars(model), vars(Model(900, "fsssc", 800, ARRAYS)))


@pytest.mark.parametrize(
    ("name", "claimed", "held", "message"),
    [
        ("fsssc/basis", 80 << 20, 80 << 20, "beyond the limit"),
        ("fsssc/extra", 20 << 20, 20 << 20, "disagree on 'arrays/fsssc/extra'"),
        ("fsssc/basis", 1 << 32, 8, "damaged"),
    ],
)
def test_an_archive_is_refused_before_it_is_unpacked(name, claimed, held, message):
    member, source = f"arrays/{name}.npy", zipfile.ZipFile(io.BytesIO(calibration_to_bytes(ROOM)))
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, False, 1) as archive:
        for other in set(source.namelist()) - {member}:
            archive.writestr(other, source.read(other))
        with archive.open(member, "w") as stream:
            header = {"descr": "|u1", "fortran_order": False, "shape": (claimed,)}
            np.lib.format.write_array_header_1_0(stream, header)
            stream.write(bytes(held))
    tracemalloc.start()
    with pytest.raises(OpmdError, match=message):
        calibration_from_bytes(content.getvalue())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
