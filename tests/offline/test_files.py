import tracemalloc

import mne
import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.events import Event
from opmd.core.layout import Channel, Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.metrics import shielding_factor
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from opmd.formats.store.calibration import save_calibration
from opmd.formats.store.run_paths import RunPaths
from opmd.formats.writers import open_writer
from opmd.offline.calibration import calibrate_file
from opmd.offline.cleaning import clean_file
from opmd.offline.provenance import run_of
from opmd.pipeline.config.schema import load_config

FIDUCIALS = ["head.nasion_m=0.1,0,0", "head.lpa_m=0,0.07,0", "head.rpa_m=0,-0.07,0"]


def simulated(path, seconds, first=0, events=(), spoil=lambda data: None, **settings):
    simulation = Simulation(SimulatorSettings(**{"rig": "paper"} | settings))
    data = simulation.next(round(seconds * simulation.rate)).data
    spoil(data)
    with open_writer(path, simulation.layout, simulation.rate, first=first) as writer:
        writer.write(Block(data, first))
        writer.add_events(events)
    return simulation.layout


def test_a_cleaned_file_keeps_length_names_gaps_marks_and_its_chain(tmp_path, paper_room_file):
    raw, output = tmp_path / "raw_meg.bin", tmp_path / "out_meg.bin"
    name = Simulation(SimulatorSettings(rig="paper")).layout.names[3]
    events = [
        Event(1000, "marker", {"text": "eyes shut"}),
        Event(5000, "gap", {"samples": 250, "reason": "device"}),
        Event(6000, "channel", {"channel": name, "bad": True, "reason": "operator"}),
    ]
    layout = simulated(raw, 12, first=777, events=events, lines=[17])
    clean_file(raw, output, load_config(options={"calibration": paper_room_file}))
    with open_recording(raw) as before, open_recording(output) as after:
        assert (after.first, after.samples, after.layout.names) == (777, 6000, layout.names)
        assert all(event in after.events for event in events)
        assert [stage["name"] for stage in after.details["Chain"]][-1] == "fsssc"
        assert not after.read(5000, 250).any() and not after.read(6000, 777)[3].any()
        both = (recording.read(4000, 1000)[:7] for recording in (before, after))
        assert shielding_factor(*both, 500) > 10
        models = [event.sample for event in after.events if event.kind == "model"]
    run = run_of(output)
    assert models and [model.sample for model in run.changes()] == models
    assert load_config(run=run).load_calibration().created_ns == 1


def test_the_user_is_told_if_the_live_run_took_its_models_at_other_samples(tmp_path, caplog):
    run, config = RunPaths(tmp_path, 1), load_config()
    run.config.write_text(config.to_toml(), encoding="utf-8")
    raw = run.stream("raw")
    simulated(raw, 12, lines=[17])
    # The run has no `model` event, as if the first model had come after the recording's end.
    cleaned = clean_file(raw, tmp_path / "late_meg.bin", config)
    ahead, *models = [event for event in cleaned.events if event.kind == "model"]
    assert ahead.sample == 0
    assert f"from {models[0].sample / 500:.1f} s on this differs" in caplog.text
    caplog.clear()
    raw = run.stream("punctual")
    simulated(raw, 12, events=models, lines=[17])
    clean_file(raw, tmp_path / "punctual_meg.bin", config)
    assert "differs" not in caplog.text


def test_fif_output_has_the_head_frame_and_the_projectors(tmp_path):
    simulated(tmp_path / "raw_meg.bin", 1, rig="card32")
    config = load_config(stages="hfc", sets=FIDUCIALS)
    clean_file(tmp_path / "raw_meg.bin", tmp_path / "out_raw.fif", config)
    info = mne.io.read_info(tmp_path / "out_raw.fif")
    nasion = mne.transforms.apply_trans(info["dev_head_t"], [0.1, 0, 0])
    np.testing.assert_allclose([nasion, info["dig"][1]["r"]], [[0, 0.1, 0]] * 2, atol=1e-6)
    assert [projector["active"] for projector in info["projs"]] == [True] * 3


def test_a_failure_leaves_nothing_and_the_input_is_never_replaced(tmp_path, paper_room_file):
    raw, output = tmp_path / "raw_meg.bin", tmp_path / "out_meg.bin"
    simulated(raw, 1, rig="card32")
    before = set(tmp_path.iterdir())

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(ConfigError, match="made at 500 Hz"):
        clean_file(raw, output, load_config(options={"calibration": paper_room_file}))
    with pytest.raises(KeyboardInterrupt):
        clean_file(raw, output, load_config(stages="filter"), progress=interrupt)
    with pytest.raises(ConfigError, match="the recording itself"):
        clean_file(raw, raw, load_config(), overwrite=True)
    with pytest.raises(OpmdError, match=r"20 s|too short|at least"):
        calibrate_file(raw, load_config(stages="fsssc"))
    assert set(tmp_path.iterdir()) == before


def test_memory_does_not_grow_with_the_recording(tmp_path):
    peaks = []
    layout = Layout(tuple(Channel(f"S{number}") for number in range(64)))
    for seconds in (10, 30):
        path = tmp_path / f"{seconds}_meg.bin"
        with open_writer(path, layout, 1000) as writer:
            writer.write(Block(np.random.default_rng(0).normal(0, 1e-13, (64, 1000 * seconds)), 0))
        tracemalloc.start()
        clean_file(path, tmp_path / f"out{seconds}_meg.bin", load_config(stages="filter"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_brief_fault_costs_a_stretch_and_a_lasting_one_the_channel(tmp_path):
    def spoil(data):
        data[0, 2000:2003] = np.nan
        data[1, 5000:] = 0

    layout = simulated(tmp_path / "room_meg.bin", 32, spoil=spoil, scene="empty")
    calibration = calibrate_file(tmp_path / "room_meg.bin", load_config())
    assert calibration.unusable == (layout.names[1],)
    assert 20 <= calibration.seconds < 28


def test_real_quspin_noise_is_shielded_25_times(tmp_path, real_data):
    bench, options = real_data / "quspin-bench", ReadOptions(rate=1000, unit="pT")
    room = tmp_path / "room.npz"
    save_calibration(room, calibrate_file(bench / "first.csv", load_config(), options))
    config = load_config(options={"calibration": room})
    clean_file(bench / "second.csv", tmp_path / "out_meg.bin", config, options)
    with (
        open_recording(bench / "second.csv", options) as raw,
        open_recording(tmp_path / "out_meg.bin") as cleaned,
    ):
        # The file's logger dropped samples at 0.68 s, where the mains jumps in phase.
        both = (recording.read(1000, raw.samples - 1000) for recording in (raw, cleaned))
        assert shielding_factor(*both, 1000) >= 25
