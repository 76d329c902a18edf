from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
import scipy

from opmd.core.block import Block
from opmd.core.layout import Channel, Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.health import HealthSettings, Inspector

LAYOUT = Simulation(SimulatorSettings()).layout
UNKNOWN_RAILS = Layout(tuple(replace(channel, limit=None) for channel in LAYOUT.channels))
ROW, NAME = 4, LAYOUT.names[4]


@cache
def _healthy():
    return Simulation(SimulatorSettings()).next(14_000).data


@pytest.fixture
def data():
    return _healthy().copy()


def inspect(data, layout=LAYOUT, rate=1000, size=500, forced=()):
    """Return (bad, invalid) as boolean arrays like `data`, and the events."""
    inspector = Inspector(HealthSettings(), layout, rate)
    for override in forced:
        inspector.force_bad(*override)
    state, events = np.zeros((2, *data.shape), dtype=bool), []
    for at in range(0, data.shape[1], size):
        masks, found = inspector.process(Block(data[:, at : at + size], at))
        events += found
        for mask in masks:
            state[:, :, mask.sample :] = False
            state[0, list(mask.bad), mask.sample :] = True
            state[1, list(mask.invalid), mask.sample :] = True
    return state[0], state[1], events


def changes(events):
    return [(e.fields["channel"], e.fields.get("bad"), e.fields.get("reason")) for e in events]


def plain(count):
    return Layout(tuple(Channel(f"CH{n}") for n in range(count)))


@pytest.mark.parametrize(
    ("value", "layout", "reason"),
    [
        (np.nan, LAYOUT, "non-finite"),
        (-np.inf, LAYOUT, "non-finite"),
        (1e300, LAYOUT, "non-finite"),
        (5e-9, LAYOUT, "railed"),
        (4e-10, UNKNOWN_RAILS, "jump"),
    ],
)
def test_a_fault_is_invalid_from_its_first_sample_and_settles_before_it_is_back(
    data, value, layout, reason
):
    data[ROW, 2013:2063] = value
    untouched = data.copy()
    bad, invalid, events = inspect(data, layout)
    assert np.flatnonzero(bad.any(axis=1)).tolist() == [ROW]
    masked, zeroed = np.flatnonzero(bad[ROW]), np.flatnonzero(invalid[ROW])
    assert masked[0] == zeroed[0] == 2013
    assert 2063 <= zeroed[-1] < 2600
    assert masked[-1] - zeroed[-1] == 3000
    assert changes(events) == [(NAME, True, reason), (NAME, False, reason)]
    np.testing.assert_array_equal(data, untouched)


@pytest.mark.parametrize("level", [3.7e-9, 4e-10])
def test_a_channel_that_stays_at_an_unknown_noisy_rail_stays_invalid(data, level):
    data[ROW, 2013:] = level + 1e-13 * np.random.default_rng(0).standard_normal(11987)
    assert inspect(data, UNKNOWN_RAILS)[1][ROW, 2013:].all()


def test_every_channel_railing_at_once_is_not_a_shared_field(data):
    data[:32, 2013:] = 3.7e-9
    assert inspect(data, UNKNOWN_RAILS)[1][:32, 2013:].all()


def test_a_channel_that_freezes_is_flat_within_40_ms(data):
    data[ROW, 3007:5000] = data[ROW, 3006]
    bad, _, events = inspect(data)
    assert 3007 < np.flatnonzero(bad[ROW])[0] <= 3047
    assert changes(events) == [(NAME, True, "flat"), (NAME, False, "flat")]


def test_noise_hidden_beneath_the_mains_is_found_and_its_end_too(data):
    data[ROW, 1000:6000] += 200e-15 * np.sqrt(500) * np.random.default_rng(0).standard_normal(5000)
    _, invalid, events = inspect(data)
    assert changes(events) == [(NAME, True, "noisy"), (NAME, False, "noisy")]
    assert not invalid.any()


@pytest.mark.parametrize(
    "settings",
    [
        {"bursts_s": [3, 6], "burst_pt": 400, "movement": True},
        {"rig": "paper", "scene": "phantom", "phantom_nam": 3000},
        {"rig": "triaxial:1", "heartbeat_bpm": 140, "blinks_per_minute": 30},
        {"brain_tones": [{"hz": 130, "nam": 500, "start_s": 2, "stop_s": 6}]},
        {"worn": True, "room": 2, "lines": [{"hz": 50, "pt": 700, "start_s": 3}]},
        {"lines": [{"hz": 200, "pt": 300, "start_s": 2, "stop_s": 7}]},
    ],
)
def test_fields_however_strong_are_never_faults(settings):
    simulation = Simulation(SimulatorSettings(**settings))
    data = simulation.next(round(10 * simulation.rate)).data
    layout = Layout(tuple(replace(c, limit=None) for c in simulation.layout.channels))
    assert not inspect(data, layout, simulation.rate)[0].any()


def test_a_step_that_all_channels_see_is_no_jump(data):
    data[:32, 4000:] += 5e-10 * LAYOUT.orientations[:32, 2:]
    assert inspect(data)[2] == []


@pytest.mark.parametrize("rig", ["paper", "card32", "wholehead"])
@pytest.mark.parametrize("kind", ["alike", "random", "field"])
def test_a_step_of_all_channels_is_a_jump_unless_a_field_could_make_it(rig, kind):
    simulation = Simulation(SimulatorSettings(rig=rig, worn=True, scene="empty"))
    data, rows = simulation.next(2500).data, simulation.layout.field_rows
    pattern = {
        "alike": np.ones(len(rows)),
        "random": np.random.default_rng(1).choice([-0.9, -0.5, 0.4, 1], len(rows)),
        "field": simulation.true_axes @ [0.6, -0.5, 0.6],
    }[kind]
    # One sensor is wired the wrong way round.
    pattern[1] *= -1 if kind == "field" else 1
    data[rows, 1003:] += 8e-10 * pattern[:, None]
    bad, invalid, _ = inspect(data, simulation.layout, simulation.rate)
    assert invalid[rows, 1003].all() if kind != "field" else not bad.any()
    assert not invalid[:, 1600:].any()


@pytest.mark.parametrize("layout", [LAYOUT, UNKNOWN_RAILS], ids=["known", "unknown"])
@pytest.mark.parametrize("rows", [[ROW], list(range(32))], ids=["one", "all"])
def test_a_channel_that_lives_on_at_a_new_level_is_taken_back(data, layout, rows):
    data[rows, 2013:] -= 1.2e-9
    bad, _, events = inspect(data, layout)
    assert bad[rows, 2013:5400].all() and not bad[:, 5700:].any()
    assert {reason for _, _, reason in changes(events)} == {"jump"}


def test_a_learnt_rail_is_forgotten_once_the_signal_passes_it(data):
    level = np.quantile(data[ROW, :1000], 0.8)
    data[ROW, :1000] = data[ROW, :1000].clip(max=level)
    data[ROW, 1000:] += np.linspace(0, 1e-9, 13_000)
    bad, _, events = inspect(data, UNKNOWN_RAILS)
    assert changes(events) == [(NAME, True, "railed"), (NAME, False, "railed")]
    assert not bad[:, 8000:].any()


@pytest.mark.parametrize(
    "settings",
    [
        {"rubs_per_minute": 30, "spikes_per_minute": 60, "seizures": {"start_s": 4, "nam": 3000}},
        {"turn_deg": 15, "remnant_nt": 2, "lines": [{"hz": 250, "pt": 500}]},
        {"lines": [{"hz": 410, "pt": 300}], "broadband_ft": 500},
    ],
)
def test_a_worn_helmet_has_no_bad_channel_as_recorded_or_filtered_and_resampled(settings):
    settings = SimulatorSettings(rig="dual:24", worn=True, room=2, **{"turn_deg": 10} | settings)
    simulation = Simulation(settings)
    data = simulation.next(20_000).data
    layout = Layout(tuple(replace(c, limit=None) for c in simulation.layout.channels))
    narrow = scipy.signal.sosfilt(scipy.signal.butter(8, 40, fs=1000, output="sos"), data)[:, 500:]
    for samples, rate in ((data, 1000), (narrow, 1000), (narrow[:, ::11], 1000 / 11)):
        assert not inspect(samples, layout, rate)[0].any()


def test_a_seizure_in_filtered_and_coarsely_stored_data_is_neither_flat_nor_railed():
    settings = SimulatorSettings(spikes_per_minute=60, seizures={"start_s": 2, "nam": 3000})
    parts = Simulation(settings).next(10_000)
    sections = scipy.signal.butter(8, 40, fs=1000, output="sos")
    data = 1.5e-13 * np.rint(
        scipy.signal.sosfiltfilt(sections, parts.brain + parts.noise) / 1.5e-13
    )
    assert not inspect(data, UNKNOWN_RAILS)[0].any()


def test_a_dead_sensor_on_a_live_converter_is_flat(data):
    data[ROW, 4000:] = data[ROW, 3999] + 3e-13 * np.random.default_rng(0).standard_normal(10_000)
    bad, _, events = inspect(data)
    assert changes(events) == [(NAME, True, "flat")] and bad[ROW, 4400:].all()


def test_broadband_activity_under_a_few_sensors_is_not_noise(data):
    data[:3] += np.outer([1, -0.6, 0.4], 1e-11 * np.random.default_rng(0).standard_normal(14_000))
    assert inspect(data)[2] == []


def test_verdicts_do_not_depend_on_the_block_size_or_precision(data):
    data[1, 1003:1010], data[2, 1500:2100], data[3, 2999] = np.nan, 0, 9e-10
    forced = [(5, "operator", True, 777), (6, "sensor", True, 801), (6, "sensor", False, 1234)]
    whole = inspect(data[:, :7000], size=7000, forced=forced)
    for size in (7, 10, 333):
        cut = inspect(np.asfortranarray(data[:, :7000], np.float32), size=size, forced=forced)
        np.testing.assert_array_equal(cut[:2], whole[:2])
        assert cut[2] == whole[2]


def test_an_operator_masks_exactly_and_leaves_the_values_in_use(data):
    forced = [(ROW, "operator", True, 105), (ROW, "operator", False, 333)]
    bad, invalid, _ = inspect(data, forced=forced)
    assert np.flatnonzero(bad[ROW]).tolist() == list(range(105, 333))
    assert not invalid.any()


def test_releasing_a_broken_channel_does_not_make_it_good(data):
    data[ROW, 200:] = np.nan
    forced = [(ROW, "operator", True, 105), (ROW, "operator", False, 333)]
    bad, _, events = inspect(data, forced=forced)
    assert bad[ROW, 105:].all()
    assert changes(events)[-1] == (NAME, True, "non-finite")


def test_a_sensor_being_zeroed_is_invalid_and_its_swings_are_no_fault(data):
    data[ROW, 1100:1900] = 5e-9
    bad, invalid, events = inspect(
        data, forced=[(ROW, "sensor", True, 1000), (ROW, "sensor", False, 2000)]
    )
    assert invalid[ROW, 1000:2000].all() and bad[ROW, 2000:5000].all() and not bad[ROW, 5500:].any()
    assert [reason for _, _, reason in changes(events)] == ["sensor"] * 2 + ["settling"] * 2


def test_a_change_of_gain_moves_the_rail(data):
    data[ROW] += np.linspace(0, 1e-9, data.shape[1])
    forced = [(ROW, "sensor", True, 100, 6e-10), (ROW, "sensor", False, 200)]
    _, invalid, events = inspect(data, forced=forced)
    assert events[0].fields["limit"] == 6e-10
    assert invalid[ROW, data[ROW] > 6e-10].all() and not invalid[ROW, 4000]


def test_a_new_level_after_a_gap_is_no_jump(data):
    inspector = Inspector(HealthSettings(), LAYOUT, 1000)
    data[ROW, 2000:] += 8e-10
    assert inspector.process(Block(data[:, :1010], 0)) == ([], [])
    assert inspector.process(Block(data[:, 2000:], 2000)) == ([], [])


def test_leaving_the_linear_range_warns_once_and_masks_nothing(data):
    data[ROW] += np.linspace(0, 2e-9, data.shape[1])
    inspector = Inspector(HealthSettings(), LAYOUT, 1000)
    masks, (event,) = inspector.process(Block(data, 0))
    assert masks == [] and "linear range" in event.fields["warning"]
    assert [(entry["channel"], entry["bad"]) for entry in inspector.state()] == [(NAME, False)]


def bench(real_data, name, unit):
    table = np.loadtxt(real_data / "quspin-bench" / f"{name}.csv", delimiter=",", skiprows=1)
    return unit * table[:, 1:].T


def test_real_clipping_is_found_without_knowing_the_rail(real_data):
    data = bench(real_data, "clipped", 1e-12)
    _, invalid, events = inspect(data, plain(3))
    clipped = data < -391.3e-12
    assert clipped[:, 200:].sum() > 300 and invalid[:, 200:][clipped[:, 200:]].all()
    assert changes(events) == [("CH0", True, "railed"), ("CH1", True, "railed")]


def test_a_preview_finds_clipping_from_the_very_first_sample(real_data):
    data, inspector = (
        bench(real_data, "clipped", 1e-12),
        Inspector(HealthSettings(), plain(3), 1000),
    )
    inspector.preview(data[:, :2000])
    masks, _ = inspector.process(Block(data, 0))
    assert [(mask.sample, mask.invalid) for mask in masks] == [(0, (0,)), (1, (0, 1))]


@pytest.mark.parametrize(("name", "unit"), [("first", 1e-12), ("second", 1e-12), ("tone", 1e-9)])
def test_healthy_bench_recordings_have_no_bad_channel(real_data, name, unit):
    assert inspect(bench(real_data, name, unit), plain(3))[2] == []


@pytest.mark.parametrize(
    "name", ["cerca/cerca_raw.fif", "fil-hfc/hfc1_meg.bin", "squid/test_2s.sqd"]
)
def test_healthy_arrays_have_no_bad_channel(real_data, name):
    raw = mne.io.read_raw(real_data / name, verbose="error")
    data = raw.get_data(mne.pick_types(raw.info, meg=True, ref_meg=True, exclude=()))
    assert inspect(data, plain(len(data)), raw.info["sfreq"])[2] == []
