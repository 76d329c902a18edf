import json

import mne
import pytest

from opmd.cli.application import application
from opmd.core.errors import ConfigError
from opmd.core.layout import Layout
from opmd.daemon.realtime.runtime import Choices
from opmd.daemon.server.state import StateStore
from opmd.drivers.simulator import SimulatorSettings
from opmd.drivers.simulator.files import write_simulation
from opmd.formats.mne.read import read_layout
from opmd.formats.readers import open_recording
from opmd.pipeline.config.schema import chain_spec_for, load_config
from support.coils import coil_run, scalp_error_mm
from support.commands import opmd
from support.daemon import daemon
from support.runtime import bench

HZ = "--hz", "19,26,37,43"


def run(*arguments):
    """In this process, which saves the time that Python takes to start."""
    arguments = [str(argument) for argument in arguments]
    application(arguments)(arguments, standalone_mode=False)


def test_the_head_from_a_file_reaches_an_export_and_a_poor_fit_writes_nothing(tmp_path, capsys):
    files = write_simulation(SimulatorSettings(coils="together"), 3, tmp_path / "a_meg.bin")
    fit = "coils", "head", files["data"], "--points", files["points"], "-o", tmp_path / "coreg.fif"
    refused = opmd(*fit, *HZ, "--max-error-mm", 0.1, status=1)
    assert "The fit is refused" in refused.stderr and "Goodness" in refused.stdout
    assert not (tmp_path / "coreg.fif").exists()
    run(*fit, *HZ, "--json")
    facts = json.loads(capsys.readouterr().out)
    assert min(coil["goodness"] for coil in facts["coils"]) > 0.98 and len(facts["distances"]) == 6
    run("export", files["data"], "--layout", tmp_path / "coreg.fif", "-o", tmp_path / "b_raw.fif")
    assert len(mne.io.read_info(tmp_path / "b_raw.fif")["dig"]) == 3 + 4 + 120
    assert scalp_error_mm(read_layout(tmp_path / "b_raw.fif"), read_layout(files["geometry"])) < 2
    with pytest.raises(ConfigError, match="is one of the inputs"):
        run(
            "coils",
            "head",
            tmp_path / "b_raw.fif",
            *HZ,
            "-o",
            tmp_path / "b_raw.fif",
            "--overwrite",
        )


def test_the_sensors_layout_from_a_file_is_taken_by_another_command(tmp_path, capsys):
    settings = SimulatorSettings(
        rig="dual:8", coils="halo", faults=[{"channel": "S02-Y", "kind": "flat"}]
    )
    files = write_simulation(settings, 18, tmp_path / "a_meg.bin")
    run("coils", "sensors", files["data"], "-o", tmp_path / "layout.tsv")
    assert "Fitted 15 of 16 channels" in capsys.readouterr().out
    run("info", files["data"], "--layout", tmp_path / "layout.tsv", "--json")
    assert json.loads(capsys.readouterr().out)["unplaced"] == ["S02-Y"]


def test_the_daemon_takes_the_head_and_its_recordings_carry_it(tmp_path):
    truth = coil_run(0.1, coils="together")[1]
    stale = "head.device_to_head=[[1,0,0,0],[0,1,0,0],[0,0,1,0.2],[0,0,0,1]]"
    sets = "--set", "simulate.coils=together", "--set", stale, "--stages", "filter"
    with daemon("--simulate", "card32", *sets) as running:
        address = "--address", running.address
        assert "far from the head" in " ".join(running.request("status")["warnings"])
        run("coils", "head", *HZ, "--seconds", 2, *address)
        assert "the head" not in " ".join(running.request("status")["warnings"])
        opmd("record", "-o", tmp_path, "--seconds", 0.2, *address)
        run("coils", "head", "--forget", *address)
        assert running.request("describe")["streams"]["clean"]["device_to_head"][2][3] == 0.2
    for stream in ("raw", "clean"):
        with open_recording(tmp_path / f"run-01_{stream}_meg.bin") as recording:
            assert scalp_error_mm(recording.layout, truth) < 2
            assert len(recording.layout.head_shape) == 120
    assert load_config(tmp_path / "run-01_config.toml").head.device_to_head is None


def test_the_op_head_takes_only_a_rigid_transform_from_an_operator():
    mirror = [[-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    with bench("stages=filter") as running:
        assert "mirror image" in running.ask("head", device_to_head=mirror)["error"]
        assert "need device_to_head" in running.ask("head", head_coils=[[0, 0, 0]])["error"]
        assert not running.ask("head", role="read-only")["ok"]


def test_the_head_outlasts_a_crash_of_the_daemon(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    truth, config = coil_run(0.1, coils="together")[1], load_config()
    head, spec = Layout.from_map(truth.head_map()), chain_spec_for(config, truth, 1000)
    crashed, restarted = StateStore(config, None), StateStore(config, None)
    crashed.update(Choices(crashed.restore(spec).current, head=head), frozenset())
    crashed.close()
    assert restarted.restore(spec).head == head
    restarted.close()
