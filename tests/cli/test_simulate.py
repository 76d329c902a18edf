import numpy as np
import pytest

from opmd.cli.simulate import simulate
from opmd.core.errors import OpmdError
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.readers import open_recording


@pytest.mark.parametrize("ending", ["_meg.bin", "_raw.fif"])
def test_the_recording_and_its_truth_are_those_of_the_settings(tmp_path, ending):
    sets = ["simulate.lines=17,41", "simulate.device_loss={start_s=0.9,stop_s=1.2}"]
    simulate("paper", tmp_path / f"x{ending}", seconds=1.5, scene="phantom", room=2, sets=sets)
    settings = SimulatorSettings(rig="paper", scene="phantom", room=2, lines=[17, 41])
    parts = Simulation(settings).next(750)
    parts.data[:, 450:600] = 0
    for part, name in (("data", "x"), ("brain", "x_brain"), ("noise", "x_noise")):
        with open_recording(tmp_path / f"{name}{ending}") as recording:
            np.testing.assert_allclose(
                recording.read(0, 750), getattr(parts, part), rtol=1e-6, atol=1e-20
            )
            assert recording.segments() == (
                [(0, 450), (600, 750)] if part == "data" else [(0, 750)]
            )


def test_an_existing_truth_file_stops_it_before_anything_is_written(tmp_path):
    (tmp_path / "x_noise_meg.bin").touch()
    with pytest.raises(OpmdError, match="--overwrite"):
        simulate("paper", tmp_path / "x_meg.bin", seconds=1)
    assert [path.name for path in tmp_path.iterdir()] == ["x_noise_meg.bin"]
