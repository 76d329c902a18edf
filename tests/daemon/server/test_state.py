"""What a daemon takes up after a crash. The soak in benchmarks/ kills real ones."""

import os
import time
from contextlib import closing
from dataclasses import replace

import pytest

from opmd.daemon.realtime.calibrator import Adopted
from opmd.daemon.realtime.runtime import Choices
from opmd.daemon.server.state import StateStore
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.spec import ChainSpec
from opmd.pipeline.config.schema import load_config

RECORDERS = frozenset({("desk", "operator")})


@pytest.fixture(scope="module")
def spec():
    simulation = Simulation(SimulatorSettings(rig="paper"))
    return ChainSpec(simulation.layout, simulation.rate)


@pytest.fixture
def state(tmp_path, monkeypatch, spec, paper_room):
    """The state file of a daemon that has crashed, with a calibration and a marked channel."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with closing(StateStore(load_config(), None)) as store:
        store.restore(spec)
        adopted = Adopted(paper_room, ("9 triggers",))
        store.update(Choices(adopted, Adopted(None), frozenset({"S03-Z"})), RECORDERS)
    (path,) = tmp_path.rglob("state.json")
    return path


def restart(spec, *sets, configured=None):
    with closing(StateStore(load_config(sets=sets), configured)) as store:
        return store.restore(spec), " ".join(filter(None, store.warnings())), store


def test_everything_comes_back_until_a_proper_stop(state, spec, paper_room):
    for _ in range(2):
        choices, warnings, store = restart(spec)
        assert choices.current.calibration.created_ns == paper_room.created_ns
        assert choices[1:] == (Adopted(None), {"S03-Z"}, None) and choices.current.signs
        assert store.state.recorders == RECORDERS and "goes on with its calibration" in warnings
    store.discard()
    assert restart(spec)[:2] == (Choices(Adopted(None)), "")


def test_an_old_state_is_refused_loudly_and_its_calibration_is_put_aside(state, spec):
    os.utime(state, (time.time() - 86400,) * 2)
    choices, warnings, _ = restart(spec)
    assert choices == Choices(Adopted(None))
    assert warnings.count("NOT restored") == 2 and "24 h ago" in warnings
    assert str(aside := state.parents[1] / "not-restored.npz") in warnings and aside.exists()


def test_a_calibration_of_sensors_that_have_moved_is_refused_loudly(state, spec):
    first, *rest = spec.layout.channels
    layout = replace(spec.layout, channels=(replace(first, position=(0.0, 0.1, 0.2)), *rest))
    choices, warnings, _ = restart(ChainSpec(layout, spec.rate))
    assert choices.current.calibration is None and "another layout" in warnings


def test_a_new_calibration_in_the_configuration_wins_loudly(state, spec, paper_room):
    newer = replace(paper_room, created_ns=2)
    choices, warnings, _ = restart(spec, configured=newer)
    assert choices.current.calibration is newer and "NOT restored" in warnings


def test_another_configuration_on_the_address_says_once_what_it_lacks(state, spec):
    choices, warnings, store = restart(spec, "line_hz=50")
    store.discard()
    assert choices == Choices(Adopted(None)) and "NOT restored" in warnings
    assert restart(spec, "line_hz=50")[1] == ""


@pytest.mark.parametrize("pattern", ["state.json", "*.npz"])
def test_a_damaged_state_is_a_warning_until_the_next_calibration(state, spec, paper_room, pattern):
    for path in state.parent.glob(pattern):
        path.write_bytes(path.read_bytes()[:40])
    with closing(StateStore(load_config(), None)) as store:
        choices = store.restore(spec)
        assert choices.current.calibration is None and store.state.lost_calibration
        store.update(choices._replace(current=Adopted(paper_room)), frozenset())
        assert not store.state.lost_calibration


def test_a_state_that_cannot_be_saved_is_a_warning(tmp_path, monkeypatch, spec):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "file"))
    with closing(StateStore(load_config(), None)) as store:
        store.update(store.restore(spec)._replace(marks=frozenset({"S03-Z"})), frozenset())
    assert any("A restart would lose" in (warning or "") for warning in store.warnings())
