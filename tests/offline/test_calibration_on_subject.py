import pytest

from opmd.core.block import Block
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.writers import open_writer
from opmd.offline.calibration import calibrate_file
from opmd.pipeline.config.schema import load_config


@pytest.mark.parametrize("empty", [False, True])
def test_a_file_with_triggers_is_calibrated_on_with_a_warning(tmp_path, caplog, empty):
    settings = SimulatorSettings(rig="paper")
    simulation = Simulation(settings.empty_room() if empty else settings)
    with open_writer(path := tmp_path / "x_meg.bin", simulation.layout, simulation.rate) as writer:
        writer.write(Block(simulation.next(3000).data, 0))
    calibrate_file(path, load_config(stages="gradiometer"))
    assert ("not an empty room" in caplog.text, "triggers" in caplog.text) == (not empty,) * 2
