import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opmd.core.changes import Mask
from opmd.core.errors import ConfigError
from opmd.core.layout import Channel, Layout
from opmd.dsp.metrics import band_norm
from opmd.dsp.stages.motion import POSE
from support.chains import make_chain, make_spec, run

RATE = 100
FIELDS = tuple(Channel(f"C{row}") for row in range(6))
LAYOUT = Layout((*FIELDS, *(Channel(name, "aux", "1") for name in POSE)))
TIMES = np.arange(60 * RATE) / RATE
NOISE = 1e-13 * np.random.default_rng(1).standard_normal((6, len(TIMES)))


def moving_head(lag_s=0.0):
    """Sensors that turn by some 5° and shift by 2 cm in 1 nT, with a gradient of 2 nT/m."""
    rng = np.random.default_rng(0)
    hz, phases = rng.uniform(0.1, 1.5, (2, 6, 12, 1))
    size = np.repeat((0.02, np.radians(5)), 3)[:, None] / 2.5

    def pose(times):
        return size * np.sin(2 * np.pi * (hz * times + phases)).sum(axis=1)

    true = pose(TIMES)
    field = (0, 6e-10, 8e-10) + true[:3].T * (2e-9, -1e-9, -1e-9)
    seen = Rotation.from_rotvec(true[3:].T).apply(field, inverse=True)
    return np.vstack((rng.standard_normal((6, 3)) @ seen.T + NOISE, pose(TIMES - lag_s)))


def down_db(data, stages="filter,motion", **settings):
    before = run(make_chain(make_spec(LAYOUT, RATE, "filter")), data) if "," in stages else data
    after = run(make_chain(make_spec(LAYOUT, RATE, stages, motion=settings)), data)
    norms = [band_norm(x[:6, 15 * RATE :], RATE, (0, 2)) for x in (before, after)]
    return 20 * np.log10(norms[0] / norms[1])


@pytest.mark.parametrize("stages", ["motion", "filter,motion"])
def test_movement_falls_by_30_db_even_with_a_late_tracker(stages):
    assert down_db(moving_head(lag_s=0.02), stages) > 30


def test_large_rotations_need_the_products():
    assert down_db(moving_head()) > down_db(moving_head(), quadratic=False) + 6


def test_lost_tracking_is_bridged():
    data = moving_head()
    data[6:, (TIMES % 7 < 0.15) | (TIMES < 3)] = np.nan
    assert down_db(data) > 30


def test_a_stretch_that_is_marked_bad_does_not_spoil_the_fit():
    data = moving_head()
    spoilt, rows = data.copy(), tuple(range(6))
    spoilt[:6, 8 * RATE : 12 * RATE] *= -1
    masks = [Mask(8 * RATE, marked=rows), Mask(12 * RATE)]

    def after(data, masks):
        return run(make_chain(make_spec(LAYOUT, RATE, "motion")), data, masks=masks)[:, 17 * RATE :]

    assert np.array_equal(after(spoilt, masks), after(data, masks))
    assert not np.array_equal(after(spoilt, []), after(data, []))


def test_a_still_head_with_a_noisy_tracker_loses_next_to_nothing():
    data = np.vstack((NOISE, 1e-4 * np.random.default_rng(2).standard_normal(NOISE.shape)))
    cleaned = run(make_chain(make_spec(LAYOUT, RATE, "motion")), data)
    assert band_norm((cleaned - data)[:6], RATE, (0, 6)) < 0.05 * band_norm(NOISE, RATE, (0, 6))


def test_without_a_pose_it_says_where_one_comes_from():
    with pytest.raises(ConfigError, match=r"pose\.optitrack"):
        make_chain(make_spec(Layout(FIELDS), RATE, "motion"))
