import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.errors import OpmdError
from opmd.formats.readers import open_recording
from support.files import cmeg_bytes, load

VALUES = np.random.default_rng(0).normal(size=(4, 230)).round(6)


def test_cmeg_of_2022_uses_the_gain_of_the_session(tmp_path):
    (tmp_path / "a.cMEG").write_bytes(cmeg_bytes(VALUES))
    info = "OPM Gain: 0.33x\nSensor Names:  Trigger 1 [Z], A [Y], A [Z], B [Z]\n"
    (tmp_path / "a_SessionInfo.txt").write_text(info, "utf-8")
    with open_recording(tmp_path / "a.cMEG") as recording:
        assert (recording.rate, recording.start_ns) == (1200, (3_700_000_000 - 2082844800) * 10**9)
        assert_array_equal(recording.read(45, 110)[0], VALUES[0, 45:155])
        assert_allclose(recording.read(45, 110)[1:], VALUES[1:, 45:155] * 1e-9 / (2.7 * 0.33))


@pytest.fixture
def later_cmeg(tmp_path):
    (tmp_path / "a_meg_001.cMEG").write_bytes(cmeg_bytes(VALUES[:, :100]))
    (tmp_path / "a_meg_002.cMEG").write_bytes(cmeg_bytes(VALUES[:, 100:], first=100))
    sidecars = {
        "meg.json": '{"SamplingFrequency": 1200, "PowerLineFrequency": 0}',
        "channels.tsv": "name\ttype\tunit\tnT0x2FV\tstatus\nA [X] \tMEGMAG \tV\t2.7\tGood\n"
        "A [Z]\tMEGMAG\tV\t0.9\tBad\nB [Z]\tMEGMAG\tV\t2.7\tGood\nT1\tTRIG\tV\t1\tGood\n",
        "HelmConfig.tsv": "Name\tPx\tPy\tPz\tOx\tOy\tOz\tLayx\tLayy\tSensor\n"
        "F1 X\t0\t0.08\t0.05\t1\t0\t0\t0\t0\tA\nF1 Z\t0\t0.08\t0.05\t0\t1\t0\t0\t0\tA [Z]\n"
        "F2 Z\t0.03\t0.07\t0.05\t0\t1\t0\t0\t0\tnone\nHelmet: adult\n",
        "SensorTransform.tsv": "1\t0\t0\t0.01\n0\t1\t0\t0\n0\t0\t1\t0\n0\t0\t0\t1\n",
    }
    for ending, text in sidecars.items():
        (tmp_path / f"a_{ending}").write_text(text, "utf-8")
    return tmp_path / "a_meg_001.cMEG"


def test_later_cmeg_joins_its_parts_and_reads_its_sidecars(later_cmeg):
    recording, data = load(later_cmeg)
    assert_allclose(data, VALUES * [[1e-9 / 2.7], [1e-9 / 0.9], [1e-9 / 2.7], [1]])
    assert recording.layout.placed.tolist() == [True, True, False, False]
    assert recording.layout.channels[0].orientation == (1, 0, 0)
    assert recording.layout.device_to_head[0] == (1, 0, 0, 0.01)
    assert [event.fields["channel"] for event in recording.events] == ["A [Z]"]
    assert recording.line_hz is None


def test_cmeg_with_a_part_missing_or_cut_is_refused(later_cmeg):
    third = later_cmeg.with_name("a_meg_003.cMEG")
    later_cmeg.with_name("a_meg_002.cMEG").rename(third)
    with pytest.raises(OpmdError, match=r"Part 2 .* is missing"):
        load(later_cmeg)
    third.unlink()
    os.truncate(later_cmeg, 3000)
    with pytest.raises(OpmdError, match="cut short"):
        load(later_cmeg)


@pytest.mark.parametrize(("seconds", "is_whole"), [(230 / 1200, True), (0.19, True), (0.3, False)])
def test_cmeg_shorter_than_its_sidecar_says_is_called_incomplete(later_cmeg, seconds, is_whole):
    later_cmeg.with_name("a_meg.json").write_text(f'{{"RecordingDuration": {seconds}}}', "utf-8")
    recording, _ = load(later_cmeg)
    assert any("incomplete" in text for text in recording.warnings) != is_whole


def test_the_times_win_over_a_rate_in_whole_hertz(later_cmeg):
    later_cmeg.with_name("a_meg_002.cMEG").unlink()
    later_cmeg.write_bytes(cmeg_bytes(VALUES, rate=1200.3))
    assert load(later_cmeg)[0].rate == pytest.approx(1200.3, abs=0.01)
