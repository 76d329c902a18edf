import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from opmd.cli import tune as command
from opmd.core.block import Block
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.events import Event
from opmd.core.layout import Channel, Layout
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.formats.recording import ReadOptions
from opmd.formats.writers import open_writer
from opmd.offline.cleaning import clean_file
from opmd.offline.tune.files import read_evoked, settings_from
from opmd.offline.tune.search import find_trials, tune
from opmd.pipeline.config.schema import load_config
from support.commands import opmd, wait_for
from support.daemon import daemon

RATE, SOURCES = 200, 3
LAYOUT = Layout((*(Channel(f"C{row}") for row in range(10)), Channel("TRIG", "trigger", "V")))
SPEC, SETTINGS = ChainSpec(LAYOUT, RATE), settings_from()


@cache
def recording(seconds, response=1e-12):
    """Three sources of interference, and a 10 Hz response to a trigger in every second."""
    rng, fixed = np.random.default_rng(seconds), np.random.default_rng(0)
    lag = np.arange(seconds * RATE) / RATE % 1 - 0.5
    fields = 1e-11 * fixed.standard_normal((10, SOURCES)) @ rng.standard_normal((SOURCES, len(lag)))
    fields += 1e-13 * rng.standard_normal(fields.shape)
    burst = np.sin(2 * np.pi * 10 * lag) * (lag > 0.05) * (lag < 0.25)
    fields += response * np.outer(fixed.standard_normal(10), burst)
    return np.vstack((fields, 5.0 * (lag >= 0) * (lag < 0.05)))


def with_triggers(data, *others):
    onsets = range(RATE // 2, data.shape[1], RATE)
    triggers = (Event(at, "trigger", {"channel": "TRIG", "code": 1}) for at in onsets)
    return Block(data, 0, events=(*triggers, *others))


def choices(data, settings=SETTINGS):
    trials = find_trials(SPEC, with_triggers(data), settings)
    room = fit_calibration(SPEC, recording(20, response=0))
    return [found.choice for found in tune(SPEC, room, trials, settings, ["ssp", "s3p"], 6)]


def test_it_chooses_the_number_of_sources_or_one_more_unless_only_noise_counts():
    assert set(choices(recording(40))) <= {SOURCES, SOURCES + 1}
    assert choices(recording(40), settings_from(weight=0)) == [6, 6]


def test_data_with_no_response_gets_no_choice():
    with pytest.raises(OpmdError, match="no response stands out"):
        choices(recording(40, response=0), settings_from(standard_errors=4.5))


def test_trials_near_a_gap_or_a_bad_channel_are_left_out():
    gap = Event(10 * RATE, "gap", {"samples": RATE})
    bad = [Event(at * RATE, "channel", {"channel": "C2", "bad": at == 20}) for at in (20, 21)]
    trials = find_trials(SPEC, with_triggers(recording(40), gap, *bad), SETTINGS)
    assert set(range(40)) - set(trials.onsets // RATE) == {0, 10, 11, 20, 21}


def test_no_trigger_too_few_trials_and_wrong_options_each_get_a_message():
    raw = with_triggers(recording(10))
    with pytest.raises(OpmdError, match="no trigger"):
        find_trials(SPEC, replace(raw, events=()), SETTINGS)
    with pytest.raises(OpmdError, match="Too few trials: 9 of 10"):
        find_trials(SPEC, raw, SETTINGS)
    with pytest.raises(ConfigError, match="Choose from: 1"):
        find_trials(SPEC, raw, SETTINGS, codes=[4])
    with pytest.raises(ConfigError, match="overlaps"):
        settings_from(window_s="-0.1,0.1")


def write(path, data):
    with open_writer(path, LAYOUT, RATE) as writer:
        writer.write(Block(data, 0))
    return path


def test_the_command_prints_the_table_and_writes_a_configuration_and_a_plot(tmp_path):
    evoked = write(tmp_path / "evoked_meg.bin", recording(40))
    empty = write(tmp_path / "empty_meg.bin", recording(20, response=0))
    arguments = "--empty", empty, "--set", "filter.lowpass_hz=80", "--baseline", "-0.2,0"
    done = opmd("tune", evoked, *arguments, "--max-rank", 5, cwd=tmp_path)
    assert done.stdout.count("<- chosen") == 2
    assert "fsssc cannot be tuned" in done.stderr
    written = tomllib.loads((tmp_path / "tuned.toml").read_text(encoding="utf-8"))
    assert written == {"filter": {"lowpass_hz": 80}, "ssp": {"rank": 3}, "s3p": {"rank": 3}}
    assert load_config(tmp_path / "tuned.toml").ssp.rank == 3
    assert (tmp_path / "tuned.png").read_bytes().startswith(b"\x89PNG")


def test_it_tunes_on_the_daemons_recent_trials(tmp_path, paper_room_file):
    source = "--simulate", "paper", "--set", "simulate.paced=false", "--stages", "filter"
    # The source falls silent after a minute's trials, or it would run on at full speed.
    minute = "--set", "simulate.device_loss=[{start_s=60}]"
    with daemon(*source, *minute, "--calibration", paper_room_file) as running:
        wait_for(lambda: running.request("status")["streams"]["raw"]["stop"] >= 60 * 500)
        output = tmp_path / "tuned.toml"
        command.tune(output=output, address=running.address, method="s3p", max_rank=4)
    assert load_config(tmp_path / "tuned.toml").s3p.rank >= 2


def test_it_masks_the_channels_that_cleaning_masks(tmp_path):
    data = recording(40).copy()
    # A rail that the file does not state, and that only a look ahead finds from the start.
    data[2] = data[2].clip(max=np.quantile(data[2], 0.7))
    path, config = write(tmp_path / "evoked_meg.bin", data), load_config(stages="filter")
    cleaned = clean_file(path, tmp_path / "clean_meg.bin", config).events
    tuned = read_evoked(path, config, ReadOptions(), 400)[2].events
    marks = [event for event in tuned if event.kind == "channel"]
    assert marks == [event for event in cleaned if event.kind == "channel"]
    assert marks[0].sample < 20 and marks[0].fields["reason"] == "railed"
