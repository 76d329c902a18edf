"""FSSSC from an empty room, in windows and causally."""

from dataclasses import replace

import numpy as np
import pytest

from opmd.core.errors import ConfigError, OpmdError
from opmd.core.layout import Channel, Layout
from opmd.dsp import metrics
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.chain.spec import ChainSpec
from opmd.dsp.numerics.wiener import wiener_taps
from opmd.dsp.stages.fsssc.settings import FssscSettings
from support.chains import make_chain, make_spec, run
from support.scenes import Scene

FIXED = "fsssc.live=false"


@pytest.fixture(scope="module")
def scene():
    return Scene("card32", 12)


def plain_layout(count):
    return Layout(tuple(Channel(f"C{number}") for number in range(count)))


def white(channels, samples):
    return 1e-13 * np.random.default_rng(channels).standard_normal((channels, samples))


@pytest.mark.parametrize(
    ("stream", "error", "distortion"), [("clean", 1.025, 0.054), ("fast", 1.075, 0.09)]
)
def test_the_room_goes_and_the_brain_stays(scene, stream, error, distortion):
    scores = scene.scores(3, stream=stream)
    assert scores[0] < error
    assert scores[1] < distortion
    assert not scene.events("burst")


def test_the_protection_distorts_less_than_the_papers_projection(scene):
    assert scene.scores(3, FIXED, "fsssc.equation_5=true")[1] > 2 * scene.scores(3, FIXED)[1]


def test_equation_5_is_a_projection(scene):
    scene.clean(FIXED, "fsssc.equation_5=true", stages="fsssc", data=scene.parts.data[:, :10])
    learnt = scene.calibration.stages["fsssc"]
    designer = scene.runner.chain.stages[0]._designer
    weights = designer.design(designer.model(None), ()).windowed
    rows = np.flatnonzero(learnt["bins"] == 60)
    spectra = np.zeros((32, 501, 32), complex)
    spectra[:, 60] = np.eye(32)
    removed = np.transpose([weights.interference(spectrum)[60] for spectrum in spectra])
    patterns = learnt["patterns"][rows].T / learnt["levels"][:, None]
    scaled = removed * learnt["levels"] / learnt["levels"][:, None]
    np.testing.assert_allclose(scaled, patterns @ np.linalg.pinv(patterns), atol=1e-6)


@pytest.mark.parametrize("window_s", [0.5, 2])
def test_a_calibration_suits_another_window(scene, window_s):
    error, distortion = scene.scores(3, FIXED, f"fsssc.window_s={window_s}")
    assert error < 1.04
    assert distortion < 0.09


def test_looking_ahead_lowers_the_error(scene):
    causal = scene.error(scene.clean(FIXED, stream="fast"), 3)
    assert scene.error(scene.clean(FIXED, "fsssc.lookahead_ms=20", stream="fast"), 3) < causal
    assert scene.runner.chain.delay == 20


@pytest.mark.parametrize("lookahead", [0, 20])
def test_a_step_changes_no_fast_sample_before_the_look_ahead(scene, lookahead):
    data, sets = scene.parts.data[:, :6500], [f"fsssc.lookahead_ms={lookahead}"]
    stepped = data.copy()
    stepped[:32, 6137:] += 5e-12
    before, after = (scene.clean(*sets, data=x, stream="fast") for x in (data, stepped))
    assert np.flatnonzero((before != after).any(axis=0))[0] == 6137 - lookahead


def test_after_a_projection_its_subspace_stays_gone(scene):
    cleaned = scene.clean(FIXED, stages="filter,hfc,fsssc")[:32]
    projection = scene.runner.chain.stages[1].projection()
    assert np.abs(projection @ cleaned - cleaned).max() < 1e-6 * np.abs(cleaned).max()
    wanted = projection[:28, :28] @ scene.truth("brain", 3)
    assert metrics.error(scene.scored(cleaned, 3), wanted, scene.truth("noise", 3), 1000) < 1.3


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_a_line_that_it_may_not_learn_is_repaired_and_costs_no_trial(stream):
    scene = Scene("paper", 10, lines=[{"hz": 41, "pt": 100}])
    alone = scene.error(scene.clean(stages="filter,gradiometer"), 3)
    assert scene.error(scene.clean(FIXED, stream=stream), 3) <= alone
    assert not scene.events("burst")


@pytest.mark.parametrize(
    ("before", "setting"),
    [
        ("gradiometer", "gradiometer.shifts=3"),
        ("gradiometer", "gradiometer.window_s=4"),
        ("s3p", "s3p.rank=2"),
        ("ssp", "ssp.rank=3"),
    ],
)
def test_it_adds_no_error_behind_a_stage_that_cleans_the_primaries(scene, before, setting):
    alone, both = (
        scene.error(scene.clean(FIXED, setting, stages=f"filter,{before}{after}"), 3)
        for after in ("", ",fsssc")
    )
    assert both < 1.05 * alone


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_with_no_learning_and_no_guard_it_is_linear(scene, stream):
    spec = ChainSpec(
        scene.layout, 1000.0, settings={"fsssc": FssscSettings(live=False, guard=False)}
    )
    data = scene.parts.data[:, :4000]
    line = np.outer(scene.layout.orientations[:32, 0], 1e-10 * np.sin(0.25 * np.arange(4000)))
    line = np.pad(line, ((0, len(data) - 32), (0, 0)))
    # The windows at the ends rest on a prediction.
    one, other, both = (
        run(Chain(spec, stream, scene.calibration), x)[:32, 2000:3000]
        for x in (data, line, data + line)
    )
    np.testing.assert_allclose(both, one + other, atol=1e-14)


def test_a_band_that_the_user_keeps_is_left_alone(scene):
    cleaned = scene.clean(FIXED, "fsssc.keep_hz=[[50,70]]", "fsssc.guard=false", stages="fsssc")
    mains, elsewhere = (
        metrics.shielding_factor(scene.parts.data[:28], cleaned[:28], 1000, band)
        for band in ((58, 62), (9, 13))
    )
    assert mains == pytest.approx(1, abs=1e-3)
    assert elsewhere > 10


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_with_an_empty_model_the_input_comes_back(stream):
    spec, data = make_spec(plain_layout(5), 500, "fsssc"), white(5, 10000)
    chain = make_chain(spec, data, stream)
    assert not chain.components()
    assert np.array_equal(run(chain, data[:, :2345]), data[:, :2345])


def test_a_calibration_is_matched_by_name(scene):
    order = np.random.default_rng(0).permutation(len(scene.layout))
    shuffled = replace(scene.layout, channels=tuple(scene.layout.channels[row] for row in order))
    data = scene.parts.data[:, :2000]
    straight, mixed = (
        run(Chain(ChainSpec(layout, 1000.0), "clean", scene.calibration), x)
        for layout, x in ((scene.layout, data), (shuffled, data[order]))
    )
    np.testing.assert_allclose(mixed, straight[order], atol=1e-17)


def test_a_channel_that_was_dead_in_the_empty_room_is_named_and_spoils_no_other(scene):
    empty = Scene("card32", 20, scene="empty", seed=1).parts.data
    empty[5] = 0
    chain = Chain(spec := ChainSpec(scene.layout, 1000.0), "clean", fit_calibration(spec, empty))
    assert scene.layout.names[5] in chain.stages[-1].status().notes[0]
    others = np.arange(28) != 5
    cleaned = scene.scored(run(chain, scene.parts.data, learn=True), 3)[others]
    truth = (scene.truth(part, 3)[others] for part in ("brain", "noise"))
    assert metrics.error(cleaned, *truth, 1000) < 1.2


def test_a_calibration_for_other_channels_or_another_rate_is_refused(scene):
    with pytest.raises(ConfigError, match="other channels"):
        Chain(ChainSpec(plain_layout(4), 1000.0), "clean", scene.calibration)
    with pytest.raises(ConfigError, match="made at 1000 Hz"):
        Chain(ChainSpec(scene.layout, 1200.0), "clean", scene.calibration)


def test_an_empty_room_that_is_too_short_is_refused():
    with pytest.raises(OpmdError, match="too short"):
        fit_calibration(ChainSpec(plain_layout(4), 500.0), white(4, 1000))


def test_the_recursion_solves_the_block_toeplitz_system():
    z = np.random.default_rng(0).standard_normal((3, 400))
    z[1:] += np.roll(z[:2], 2, axis=1)
    lags = np.array([z[:, lag:] @ z[:, : 400 - lag].T / 400 for lag in range(8)])
    dense = np.block(
        [[lags[j - k] if j >= k else lags[k - j].T for j in range(8)] for k in range(8)]
    )
    target = z[:, :24].reshape(8, 3, 3)
    solved = np.hstack(wiener_taps(lags, target)) @ dense
    np.testing.assert_allclose(solved, np.hstack(target), atol=1e-10)


def test_real_quspin_noise_goes_and_a_tone_stays(real_data):
    first, second, tone = (
        np.loadtxt(real_data / f"quspin-bench/{name}.csv", delimiter=",", skiprows=1)[:, 1:].T
        for name in ("first", "second", "tone")
    )
    spec = ChainSpec(plain_layout(3), 1000.0)
    calibration = fit_calibration(spec, 1e-12 * first)

    def clean(data):
        return run(Chain(spec, "clean", calibration), data)[:, 1000:-1000]

    second = 1e-12 * second
    added = 1e-12 * np.outer([0.6, -0.5, 0.6], np.sin(2 * np.pi * 0.035 * np.arange(20000)))
    wanted = run(make_chain(make_spec(spec.layout, 1000, "filter")), added)[:, 1000:-1000]
    assert metrics.shielding_factor(second[:, 1000:-1000], clean(second), 1000) > 25
    assert metrics.distortion(clean(second + added), clean(second - added), wanted, 1000) < 0.05
    kept = metrics.shielding_factor(1e-9 * tone[:, 1000:-1000], clean(1e-9 * tone), 1000, (34, 36))
    assert kept == pytest.approx(1, abs=0.05)
