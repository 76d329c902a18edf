"""HFC, SSP, S3P and SSS."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.io import loadmat

from opmd.core.changes import Mask
from opmd.core.errors import ConfigError
from opmd.core.layout import Layout
from opmd.dsp import metrics
from opmd.formats.mne.info import to_info
from opmd.formats.readers import open_recording
from support.chains import make_chain, make_spec, run, simulate


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


def as_raw(layout, data, bad=()):
    return mne.io.RawArray(data.copy(), to_info(layout, 1000, bads=[layout.names[r] for r in bad]))


def difference(ours, theirs, data, rows):
    return np.linalg.norm((ours - theirs.get_data())[rows]) / np.linalg.norm(data[rows])


def read(path):
    with open_recording(path) as recording:
        return recording.layout, recording.rate, recording.read(recording.first, recording.samples)


@pytest.mark.parametrize(("order", "bad"), [(1, ()), (2, (3, 40)), (3, ())])
def test_hfc_equals_mnes(order, bad):
    simulation, parts = simulate(2, rig="triaxial:64")
    raw = as_raw(simulation.layout, parts.data, bad)
    raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, order, accuracy="point")).apply_proj()
    chain = make_chain(make_spec(simulation.layout, 1000, "hfc", hfc={"order": order}))
    ours = run(chain, parts.data, masks=[Mask(0, bad)])
    assert difference(ours, raw, parts.data, np.setdiff1d(range(192), bad)) < 1e-5


def test_hfc_warns_and_then_refuses_as_the_order_takes_the_array():
    layout = simulate(20, rig="card32", scene="empty", seed=1)[0].layout

    def notes(order):
        return (
            make_chain(make_spec(layout, 1000, "hfc", hfc={"order": order}))
            .stages[0]
            .status()
            .notes
        )

    assert notes(1) == []
    assert "8 dimensions of 28" in notes(2)[0]
    with pytest.raises(ConfigError, match="order to 4 or less"):
        notes(5)


def test_hfc_gives_the_fils_own_result_and_passes_channels_with_no_position(real_data):
    layout, rate, data = read(real_data / "fil-hfc/hfc1_meg.bin")
    chain = make_chain(make_spec(layout, rate, "hfc", hfc={"order": 2}))
    ours = run(chain, data)
    theirs = loadmat(real_data / "fil-hfc/hfc2.mat", simplify_cells=True)["data"]
    rows = [layout.index(name) for name in theirs["label"]]
    assert np.abs(1e15 * ours[rows] - theirs["trial"])[layout.placed[rows]].max() < 0.1
    assert np.array_equal(ours[~layout.placed], data[~layout.placed])
    assert "no position" in chain.stages[0].status().notes[0]


@pytest.mark.parametrize("stage", ["hfc", "sss"])
def test_a_stage_that_needs_positions_says_so(stage):
    channels = simulate(2, rig="triaxial:64")[0].layout.channels
    layout = Layout(tuple(replace(channel, position=None) for channel in channels))
    with pytest.raises(ConfigError, match="--layout"):
        make_chain(make_spec(layout, 1000, stage))


@pytest.mark.parametrize("bad", [(), (2,)])
def test_ssp_equals_mnes(bad):
    simulation, parts = simulate(2, rig="triaxial:64")
    empty, data = np.split(parts.data, 2, axis=1)
    projectors = mne.compute_proj_raw(as_raw(simulation.layout, empty, bad), duration=None, n_mag=5)
    raw = as_raw(simulation.layout, data, bad).add_proj(projectors).apply_proj()
    chain = make_chain(make_spec(simulation.layout, 1000, "ssp", ssp={"rank": 5}), empty)
    ours = run(chain, data, masks=[Mask(0, bad)])
    assert difference(ours, raw, data, np.setdiff1d(range(192), bad)) < 1e-8


def test_ssp_removes_the_mains_from_a_real_empty_room(real_data):
    layout, rate, data = read(real_data / "cerca/cerca_raw.fif")
    first, second = np.split(data, 2, axis=1)
    spec = make_spec(layout, rate, "ssp", ssp={"rank": 2, "band_hz": (30, 100)})
    cleaned = run(make_chain(spec, first), second)
    rows = layout.rows("primary")
    assert 20 * np.log10(metrics.line_shielding(second[rows], cleaned[rows], rate, (49, 51))) > 27


def test_s3p_needs_fewer_dimensions_than_ssp_and_both_adapt_to_the_stage_before():
    simulation, parts = simulate(20, rig="card32", scene="empty", seed=1)
    empty, data = parts.data[:, :14000], parts.data[:, 14000:]

    def error(stages, **settings):
        chain = make_chain(make_spec(simulation.layout, 1000, stages, **settings), empty)
        cleaned = run(chain, data)[:28, 2000:]
        return metrics.band_norm(cleaned, 1000) / metrics.band_norm(parts.noise[:28, 16000:], 1000)

    assert error("filter,s3p", s3p={"rank": 4}) < 1.2
    assert error("filter,ssp", ssp={"rank": 4}) > 3
    assert error("filter,gradiometer,s3p", s3p={"rank": 5}) < 1.2
    assert error("filter,hfc,ssp", ssp={"rank": 10}) < 1.2


@pytest.mark.parametrize(("window_s", "most"), [(0, 1e-4), (1, 2e-2)])
def test_sss_agrees_with_mne(window_s, most):
    simulation, parts = simulate(2, rig="triaxial:64")
    theirs = mne.preprocessing.maxwell_filter(
        as_raw(simulation.layout, parts.data),
        origin=simulation.origin_m,
        coord_frame="meg",
        st_duration=window_s or None,
    )
    chain = make_chain(make_spec(simulation.layout, 1000, "sss", sss={"window_s": window_s}))
    ours = run(chain, parts.data)
    assert difference(ours, theirs, parts.data, slice(192)) < most
    assert np.linalg.norm(ours[:192]) < 1.2 * np.linalg.norm(theirs.get_data()[:192])


def test_sss_refuses_a_small_array_and_names_orders_that_fit():
    layout = simulate(20, rig="card32", scene="empty", seed=1)[0].layout
    with pytest.raises(
        ConfigError, match=r"need 95 .* there are 28.* fit: 2 and 3; 3 and 2; 4 and 1"
    ):
        make_chain(make_spec(layout, 1000, "sss"))
