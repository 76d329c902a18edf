import pytest

from opmd.cli.calibrate import calibrate
from opmd.cli.clean import clean
from opmd.cli.setup import check, init
from opmd.core.block import Block
from opmd.core.errors import ConfigError, OpmdError
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.writers import open_writer


def test_init_writes_a_file_that_check_accepts_and_keeps_an_existing_one(tmp_path, capsys):
    path = tmp_path / "lab.toml"
    init(path)
    check(path)
    assert "fsssc (1000 ms); delay 1000 ms" in capsys.readouterr().out
    with pytest.raises(OpmdError, match="--overwrite"):
        init(path)


def test_calibrate_and_clean_say_what_they_did_and_ignore_another_files_unit(tmp_path, capsys):
    raw, room, config = (tmp_path / name for name in ("raw_meg.bin", "room.npz", "lab.toml"))
    config.write_text("[replay]\nrate = 123\n", encoding="utf-8")
    simulation = Simulation(SimulatorSettings(rig="paper"))
    with open_writer(raw, simulation.layout, simulation.rate) as writer:
        writer.write(Block(simulation.next(500).data, 0))

    calibrate(room, raw, config=config)
    said = capsys.readouterr().out
    assert "from 1.0 s of 10 channels at 500 Hz" in said and "Nothing for fsssc" in said
    clean([raw], tmp_path / "out_meg.bin", room, config=config, stages="filter,gradiometer")
    assert "1.0 s of 11 channels" in capsys.readouterr().out
    with pytest.raises(ConfigError, match="--unit 'uT'"):
        clean([raw], tmp_path / "other_meg.bin", unit="uT")
