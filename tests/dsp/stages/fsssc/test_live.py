"""FSSSC that learns while it runs, its guard, and its bad channels."""

import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.layout import Channel, Layout
from opmd.dsp import metrics
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.runner import Runner
from support.chains import make_chain, make_spec, run
from support.scenes import Scene


def live(scene):
    return [part for part in scene.runner.chain.components() if part["origin"] == "live"]


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_a_new_line_is_learnt_while_a_phantom_stays(stream):
    line = {"hz": 41, "start_s": 8}
    scene = Scene("paper", 24, scene="phantom", lines=[line])
    error, distortion = scene.scores(18, "fsssc.guard=false", stream=stream)
    assert error < (1.28 if stream == "clean" else 1.73)
    assert distortion < (0.009 if stream == "clean" else 0.027)
    assert (live(scene)[0]["peak_hz"], live(scene)[0]["source"]) == (41, "outside")
    assert not [part for part in live(scene) if part["low_hz"] < 23 < part["high_hz"]]
    assert all(event.sample % 1000 == 0 for event in scene.events("model"))


def test_new_lines_in_bins_that_the_calibration_holds_are_gone_within_seconds():
    scene = Scene("card32", 12, down=4, lines=[17, 41])
    assert scene.error(scene.clean(), 7, 11) < 1.02


@pytest.mark.parametrize(("memory_s", "remembered"), [(10, False), (24, True)])
def test_a_component_fades_when_its_source_has_left_the_memory(memory_s, remembered):
    scene = Scene("paper", 26, down=2, scene="empty", lines=[{"hz": 92, "stop_s": 10}])
    scene.clean(f"fsssc.memory_s={memory_s}", "fsssc.window_s=0.25")
    said = [[part["origin"] for part in e.fields["removing"]] for e in scene.events("model")]
    assert "live" in said[0]
    assert any(part["low_hz"] < 92 < part["high_hz"] for part in live(scene)) == remembered


def test_a_named_band_needs_neither_geometry_nor_calibration():
    rng, turn = np.random.default_rng(0), 2 * np.pi * np.arange(10000) / 500
    data = rng.standard_normal((6, 10000))
    for hz in (17, 35):
        data += 50 * np.outer(rng.standard_normal(6), np.sin(hz * turn))
    layout = Layout(tuple(Channel(str(number)) for number in range(6)))
    chain = make_chain(make_spec(layout, 500, "fsssc", fsssc={"remove_hz": [[15, 19]]}))
    cleaned = run(chain, data, learn=True)
    named, other = (
        metrics.shielding_factor(data[:, 5000:], cleaned[:, 5000:], 500, (hz - 1, hz + 1))
        for hz in (17, 35)
    )
    assert named > 100
    assert other == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_a_burst_is_repaired_and_its_trial_is_kept(stream):
    scene = Scene("card32", 9, down=4, bursts_s=[6])
    assert scene.error(scene.clean(stream=stream), 3) < (1.045 if stream == "clean" else 1.63)
    assert any(5.4 <= e.sample / scene.rate < 6.5 for e in scene.events("repair"))
    assert not scene.events("burst")


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_a_burst_that_is_beyond_repair_is_marked_where_it_lies(stream):
    scene = Scene("paper", 10, bursts_s=[7], burst_pt=600)
    scene.clean(stream=stream)
    (burst,) = scene.events("burst")
    assert 6.8 < burst.sample / scene.rate < 7.25
    assert 7.5 < (burst.sample + burst.fields["samples"]) / scene.rate < 8


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_a_steady_line_far_up_goes_and_costs_no_trial(stream):
    scene = Scene("dual:8", 12, lines=[{"hz": 410, "pt": 30, "start_s": 2}])
    raw, cleaned = (scene.scored(x, 9, 11) for x in (scene.parts.data, scene.clean(stream=stream)))
    assert metrics.line_shielding(raw, cleaned, scene.rate, (409, 411)) > 18
    assert not scene.events("burst")


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_the_default_chain_leaves_a_kept_band_alone(stream):
    scene = Scene("card32", 12, down=4, lines=[{"hz": 35, "pt": 10}])
    cleaned = scene.clean("fsssc.keep_hz=[[33,37]]", stream=stream)
    raw, cleaned = scene.scored(scene.parts.data, 3), scene.scored(cleaned, 3)
    kept, mains = (metrics.shielding_factor(raw, cleaned, 250, b) for b in ((34.5, 35.5), (59, 61)))
    assert kept == pytest.approx(1, abs=0.005)
    assert mains > 95
    assert not scene.events("burst")


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_a_loud_brain_source_that_starts_suddenly_costs_no_trial(stream):
    scene = Scene("paper", 12, scene="empty", brain_tones=[{"hz": 23, "nam": 300, "start_s": 7}])
    scene.clean(stream=stream)
    assert not scene.events("burst")


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_failing_channels_cost_the_others_nothing_and_one_comes_back_quietly(stream):
    scene = Scene("card32", 24, down=4, lines=[41])
    data, reference = scene.parts.data.copy(), scene.layout.rows("reference")[0]
    data[3, 2750:2762] = np.nan
    data[reference, 3000:] = 1.85e-9
    healthy, cleaned = scene.clean(stream=stream), scene.clean(data=data, stream=stream)
    assert not cleaned[3, 2750:2762].any()
    assert cleaned[3, -1500:].all()
    before, after = (
        scene.scored(x, 10, 23).reshape(28, -1, 125).std(axis=2) for x in (healthy, cleaned)
    )
    assert (after < 1.3 * before).all()


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_after_a_gap_little_of_the_room_comes_through(stream):
    scene = Scene("card32", 8)
    offline = Runner(load_config(), scene.layout, scene.rate, stream, scene.calibration)
    blocks = [Block(scene.parts.data[:, :4000], 0), Block(scene.parts.data[:, 4321:], 4321)]
    after = np.hstack([block.data[:28] for block in offline.run(blocks) if block.first >= 4321])
    assert after.shape[1] == 8000 - 4321
    assert after[:, :500].std() < 2 * after[:, 2000:3000].std()
