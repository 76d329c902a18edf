"""Files of format version 1 must open in every later release.

The fixtures are 3 s of five channels of a simulated empty `paper` room, and what `opmd calibrate`
learnt from another 30 s of that room.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from opmd.core.events import Event
from opmd.formats.export import export_file
from opmd.formats.fil.verify import verify
from opmd.formats.readers import open_recording
from opmd.offline.cleaning import clean_file
from opmd.pipeline.config.schema import load_config
from support.files import load

FIXTURES = Path(__file__).with_name("version1")


def test_the_recording_opens_and_its_checksum_holds():
    recording, data = load(FIXTURES / "run_meg.bin")
    assert (recording.rate, recording.first, recording.start_ns) == (500, 1000, 17 * 10**17)
    assert [c.kind for c in recording.layout.channels] == ["primary"] * 2 + ["reference"] * 3
    assert recording.layout.placed.all()
    assert recording.events == (Event(1100, "marker", {"text": "=go"}),)
    assert_array_equal(data, np.fromfile(FIXTURES / "run_meg.bin", ">f4").reshape(1500, 5).T)
    assert verify(FIXTURES / "run_meg.bin").checksum == "matches"


def test_the_recording_is_written_again_byte_for_byte(tmp_path):
    with open_recording(FIXTURES / "run_meg.bin") as recording:
        export_file(recording, tmp_path / "run_meg.bin")
    for fixture in FIXTURES.glob("run_*"):
        written = (tmp_path / fixture.name).read_bytes()
        if fixture.suffix == ".json":
            written = written.replace(b"\r\n", b"\n")
        assert written == fixture.read_bytes(), fixture.name


@pytest.mark.parametrize("stage", ["gradiometer", "fsssc"])
def test_the_calibration_still_removes_the_mains(tmp_path, stage):
    config = load_config(stages=stage, options={"calibration": FIXTURES / "calibration.npz"})
    clean_file(FIXTURES / "run_meg.bin", tmp_path / "clean_meg.bin", config)
    mains = round(3 * load(FIXTURES / "run_meg.bin")[0].line_hz)
    before, after = (
        np.linalg.norm(np.fft.rfft(load(path)[1][:2] * np.hanning(1500))[:, mains])
        for path in (FIXTURES / "run_meg.bin", tmp_path / "clean_meg.bin")
    )
    assert 0 < after < before / 10
