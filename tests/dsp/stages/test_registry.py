"""What holds for every stage of the registry, in each of its forms."""

from functools import cache

import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.changes import Mask
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.stages.registry import STAGES
from support.chains import make_spec, run, simulate

RATE = 250
FORMS = {
    "amm": [
        {"internal_order": 3, "external_order": 1, "correlation": c, "window_s": 2}
        for c in (1, 0.98)
    ],
    "gradiometer": [{}, {"shifts": 2}, {"window_s": 2, "bands_hz": [20], "regularization": 1e-3}],
    "lines": [{"window_s": 1}, {"window_s": 1, "frequencies_hz": [60]}],
    "motion": [{"window_s": 2}],
    "physio": [{"learn_s": 8}],
    "sss": [{"internal_order": 3, "external_order": 1, "window_s": s} for s in (0, 1)],
    "virtual": [{"places": {"there": (0.03, 0.02, 0.09)}, "update_s": 5}],
}
CASES = [
    pytest.param(name, form, stream, id=f"{name}{number or ''}-{stream}")
    for name, stage in STAGES.items()
    for number, form in enumerate(FORMS.get(name, [{}]))
    for stream in ("clean", "fast")
    if stage.supports(stage.settings_type(**form), stream)
]
PRIMARY, REFERENCE = 5, 29


@cache
def scene():
    """The layout, 19 s of a moving head with a heart, and a calibration; every fourth sample."""
    simulation, parts = simulate(19, rig="card32", movement=True, heartbeat_bpm=90)
    empty = simulate(20, rig="card32", scene="empty", seed=1)[1].data[:, ::4]
    spec = make_spec(simulation.layout, RATE, "filter")
    return (
        simulation.layout,
        parts.data[:, ::4],
        fit_calibration(spec, np.pad(empty, ((0, 6), (0, 0)))),
    )


def clean(name, form, stream, data, masks, sizes=(5000,)):
    layout, _, calibration = scene()
    stages = name if name == "filter" else f"filter,{name}"
    chain = Chain(make_spec(layout, RATE, stages, **{name: form}), stream, calibration)
    return chain, run(chain, data, sizes, masks, learn=name == "physio")


def assert_same(one, other):
    scale = np.abs(one).max(axis=1, keepdims=True)
    assert (np.abs(one - other) <= 1e-6 * scale).all()


@pytest.mark.parametrize(("name", "form", "stream"), CASES)
def test_output_depends_neither_on_block_size_nor_on_what_bad_channels_hold(name, form, stream):
    rng, data = np.random.default_rng(7), scene()[1]
    bad = (PRIMARY, REFERENCE)
    masks = [Mask(1001, bad[:1], bad[:1]), Mask(1502, bad, bad), Mask(3333, bad[1:], bad[1:])]
    _, whole = clean(name, form, stream, data, masks)
    spoilt = data.copy()
    spoilt[PRIMARY, 1001:3333], spoilt[REFERENCE, 1502:] = np.nan, 5e-9
    sizes = rng.choice([1, 2, 3, 10, 37, 250, 611], 60)
    assert_same(whole, clean(name, form, stream, spoilt, masks, sizes)[1])
    assert not whole[PRIMARY, 1001:3333].any()
    assert whole[PRIMARY, 3333:].all()
    assert np.array_equal(whole[32:39], data[32:])


@pytest.mark.parametrize(("name", "form", "stream"), CASES)
def test_response_is_what_a_small_sine_meets(name, form, stream):
    (layout, data, calibration), bad = scene(), (PRIMARY, REFERENCE)
    hz, pattern = 37, np.zeros((len(layout), 1))
    pattern[layout.field_rows] = np.random.default_rng(3).standard_normal((32, 1))
    masks, measured = [Mask(0, bad)], slice(round(16.5 * RATE), round(17.5 * RATE))
    chain, plain = clean(name, form, stream, data, masks)
    is_time_varying = form.get("window_s") and name in ("gradiometer", "sss", "amm")
    if is_time_varying and name != "gradiometer":
        # A temporal step is linear only in the fields that the spatial step keeps.
        pattern = chain.stages[-1].response(hz, pattern, bad)
    elif is_time_varying:
        # The response is that of the latest window, so stop with the one that is measured.
        chain = Chain(chain.spec, stream, calibration)
        chain.schedule(masks[0])
        chain.process(Block(data[:, : 18 * RATE], 0))
    phasor = np.exp(2j * np.pi * hz * np.arange(data.shape[1]) / RATE)
    # It starts once the stages have learnt, and the bad rows stay in, as a noisy sensor's do.
    probe = 1e-17 * pattern * phasor.real * (np.arange(data.shape[1]) >= 15 * RATE)
    change = (clean(name, form, stream, data + probe, masks)[1] - plain)[:, measured] / 1e-17
    found = 2 * (change * phasor[measured].conj()).mean(axis=1, keepdims=True)
    expected = chain.response(hz, pattern, bad)
    for rows in (slice(0, len(layout)), slice(len(layout), None)):
        off = np.linalg.norm((found - expected)[rows])
        assert off <= (0.15 if is_time_varying else 0.01) * np.linalg.norm(expected[rows])


def assert_output_follows_the_hop(chain, data):
    """One sample at a time. Once the output has begun, it grows at each declared sample alone."""
    stops = range(1, data.shape[1] + 1)
    grown = [stop for stop in stops if chain.process(Block(data[:, stop - 1 : stop], stop - 1))]
    assert grown[0] <= chain.delay + chain.hop
    assert grown == [s for s in stops if s >= grown[0] and s % chain.hop == chain.hop_offset]


@pytest.mark.parametrize(("name", "form", "stream"), CASES)
def test_output_appears_only_as_the_hop_declares(name, form, stream):
    layout, data, calibration = scene()
    chain = Chain(make_spec(layout, RATE, name, **{name: form}), stream, calibration)
    assert_output_follows_the_hop(chain, data[:, : chain.delay + 3 * chain.hop + 5])


@pytest.mark.parametrize(("stream", "hop", "offset"), [("clean", 62, 3), ("fast", 1, 0)])
def test_shifts_before_fsssc_move_its_hop_and_do_not_shorten_it(stream, hop, offset):
    layout, data, calibration = scene()
    spec = make_spec(layout, RATE, "filter,gradiometer,fsssc", gradiometer={"shifts": 3})
    chain = Chain(spec, stream, calibration)
    assert (chain.hop, chain.hop_offset) == (hop, offset)
    assert_output_follows_the_hop(chain, data[:, : 3 * RATE])


@pytest.mark.parametrize("name", ["gradiometer", "hfc", "ssp", "physio", "sss", "amm"])
def test_the_declared_rank_and_matrix_are_those_of_the_response(name):
    layout, data, _ = scene()
    chain, _ = clean(name, FORMS.get(name, [{}])[0], "clean", data, [])
    stage, unit = chain.stages[-1], np.eye(len(layout))[:, :32]
    for bad in ((), (PRIMARY,)):
        assert not np.allclose(stage.projection(bad), np.eye(32), atol=0.01)
        assert stage.projection(bad) is stage.projection(bad)
        assert np.allclose(stage.projection(bad), stage.response(10, unit, bad)[:32])
        left = chain.response(10, unit, bad)[:28]
        assert chain.rank(bad) == np.linalg.matrix_rank(left, tol=1e-6)
