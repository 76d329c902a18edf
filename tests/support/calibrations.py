"""Fixtures that hold a calibration, made once for all tests."""

import pytest

from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.formats.store.calibration import save_calibration


@pytest.fixture(scope="session")
def paper_room():
    """A calibration for the `paper` rig."""
    room = Simulation(SimulatorSettings(rig="paper").empty_room())
    return fit_calibration(ChainSpec(room.layout, room.rate), room.next(10_000).data, created_ns=1)


@pytest.fixture(scope="session")
def paper_room_file(paper_room, tmp_path_factory):
    path = tmp_path_factory.mktemp("room") / "room.npz"
    save_calibration(path, paper_room)
    return path
