import mne
import numpy as np
import pytest
import scipy

from opmd.core.block import Block
from opmd.core.changes import Mask
from opmd.core.errors import ConfigError
from opmd.daemon import chain_forward
from opmd.formats.mne.info import to_info
from opmd.formats.writers import open_writer
from opmd.offline.cleaning import clean_file
from opmd.pipeline.config.schema import load_config
from support.chains import make_chain, make_spec, run, simulate

N = 144


def scene():
    return simulate(5, rig="triaxial:48", worn=True, heartbeat_bpm=0)


def amm(stream="clean", layout=None, **settings):
    spec = make_spec(layout or scene()[0].layout, 1000, "amm", amm=settings)
    return make_chain(spec, stream=stream)


@pytest.mark.parametrize("bad", [(), (3, 40)])
def test_the_projector_is_orthogonal_keeps_99_dimensions_and_no_outer_harmonic(bad):
    chain, good = amm(), np.setdiff1d(np.arange(N), bad)
    matrix = chain.stages[0].projection(bad)[np.ix_(good, good)]
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    np.testing.assert_allclose(matrix, matrix @ matrix, atol=1e-12)
    assert np.trace(matrix) == pytest.approx(99) and chain.rank(bad) == 99
    info = mne.pick_info(to_info(scene()[0].layout, 1000), good, verbose="error")
    outer = mne.preprocessing.compute_proj_hfc(info, 2, accuracy="point", verbose="error")
    assert np.abs(np.vstack([entry["data"]["data"] for entry in outer]) @ matrix).max() < 1e-7


def test_it_takes_hardly_more_of_the_brain_than_hfc():
    simulation, parts = scene()
    hfc = make_chain(make_spec(simulation.layout, 1000, "hfc", hfc={"order": 2}))
    after_hfc = run(hfc, parts.brain)
    assert np.linalg.norm(run(amm(), parts.brain) - after_hfc) < 0.08 * np.linalg.norm(after_hfc)


def test_a_small_array_gets_hfc_without_delay_and_is_told():
    simulation, parts = simulate(2, rig="wholehead")
    chain = amm(layout=simulation.layout, correlation=0.98)
    hfc = make_chain(make_spec(simulation.layout, 1000, "hfc", hfc={"order": 2}))
    np.testing.assert_array_equal(run(chain, parts.data), run(hfc, parts.data))
    assert chain.delay == 0 and "Below 108 placed primaries" in chain.describe()[0]["notes"][0]
    with pytest.raises(ConfigError, match=r"Set amm\.external_order to 1"):
        amm(layout=simulate(0.1, rig="paper")[0].layout)


def test_the_temporal_step_is_the_published_one_in_each_window():
    data = scene()[1].data
    inner = run(amm(), data)[:N]
    hfc = make_chain(make_spec(scene()[0].layout, 1000, "hfc", hfc={"order": 2}))
    rest = run(hfc, data)[:N] - inner
    cleaned = run(amm(correlation=0.98, window_s=2), data, sizes=(333,))[:N]
    # The last second is cleaned together with the one before it.
    for first, used in ((0, 0), (2000, 0), (3000, 1000)):
        window = slice(first, first + 2000)
        one, other = (scipy.linalg.orth(x[:, window].T, 1e-8) for x in (inner, rest))
        assert (one.shape[1], other.shape[1]) == (99, N - 107)
        _, correlations, mixing = np.linalg.svd(one.T @ other, full_matrices=False)
        shared = mixing[correlations > 0.98] @ other.T
        expected = inner[:, window] - inner[:, window] @ shared.T @ shared
        assert 3 < len(shared) < 20
        np.testing.assert_allclose(cleaned[:, window][:, used:], expected[:, used:], atol=1e-18)
    assert cleaned.std() < inner.std() / 3


def test_fast_has_the_spatial_step_and_says_so():
    chain = amm("fast", correlation=0.98)
    assert chain.delay == 0 and "only clean" in chain.describe()[0]["notes"][0]


@pytest.mark.parametrize("cause", ["filter", "window"])
def test_too_few_independent_samples_leave_the_brain_alone_with_a_warning(cause):
    data = scene()[1].data
    if cause == "filter":
        data = scipy.signal.sosfiltfilt(
            scipy.signal.butter(8, [8, 13], "band", fs=1000, output="sos"), data
        )
    chain = amm(correlation=0.98, window_s=5 if cause == "filter" else 0.1)
    np.testing.assert_allclose(run(chain, data), run(amm(), data), atol=1e-20)
    assert "few independent samples" in chain.describe()[0]["notes"][0]


def test_with_too_many_bad_channels_it_falls_back_to_hfc():
    bad, chain = tuple(range(40)), amm(correlation=0.98, window_s=2)
    hfc = make_chain(make_spec(scene()[0].layout, 1000, "hfc", hfc={"order": 2}))
    ours, theirs = (run(c, scene()[1].data, masks=[Mask(0, bad)]) for c in (chain, hfc))
    np.testing.assert_allclose(ours, theirs, atol=1e-20)


def test_chain_forward_and_the_exported_projectors_are_the_spatial_step(tmp_path):
    simulation, parts = scene()
    with open_writer(tmp_path / "in_raw.fif", simulation.layout, 1000.0) as writer:
        writer.write(Block(parts.data[:, :2000], 0))
    config = load_config(stages="filter,amm", sets=["amm.correlation=0.98", "amm.window_s=2"])
    clean_file(tmp_path / "in_raw.fif", path := tmp_path / "out_raw.fif", config)
    with mne.use_log_level("error"):
        raw, origin = mne.io.read_raw_fif(path), np.array(simulation.origin_m)
        place = {"rr": origin + np.array([[0.02, 0, 0.05]]), "nn": np.array([[0, 1.0, 0]])}
        space, head = mne.setup_volume_source_space(pos=place), mne.make_sphere_model(origin, None)
        forward = mne.make_forward_solution(raw.info, None, space, head)
    chained, rank = chain_forward(forward, path, (10, 10), 1, 1)
    gain = forward["sol"]["data"]
    expected = amm().stages[0].projection() @ gain
    np.testing.assert_allclose(chained["sol"]["data"], expected, atol=1e-4 * np.abs(gain).max())
    assert rank == {"mag": 99} == mne.compute_rank(raw, rank="info", verbose="error")
