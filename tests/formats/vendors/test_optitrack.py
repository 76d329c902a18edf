import pytest
from numpy.testing import assert_allclose

from opmd.core.errors import OpmdError
from opmd.formats.vendors.optitrack import read_optitrack
from support.files import MOTIVE


def test_a_motive_export_gives_the_tracked_frames_in_metres(tmp_path):
    (tmp_path / "take.csv").write_text(MOTIVE, "utf-8")
    track = read_optitrack(tmp_path / "take.csv")
    assert (track.body, track.lost, track.times.tolist()) == ("Cap", 1, [0, 0.02])
    assert_allclose(track.positions[1], [0.0115, 0.02, 0.03])
    assert_allclose(track.quaternions[1], [0, 0, 0.6, 0.8])
    with pytest.raises(OpmdError, match="Did you mean 'Cap'"):
        read_optitrack(tmp_path / "take.csv", "cap")
