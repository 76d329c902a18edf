import numpy as np
import pytest
from scipy import signal

from opmd.core.block import Block
from opmd.core.changes import Mask
from opmd.core.errors import ConfigError
from opmd.core.layout import Channel, Layout
from support.chains import make_chain, make_spec, run

LAYOUT = Layout((Channel("A"), Channel("T", "trigger", "V"), Channel("B", "reference")))
DATA = np.random.default_rng(0).standard_normal((3, 3000)) + 100


def chain(**settings):
    return make_chain(make_spec(LAYOUT, 1000, "filter", filter=settings))


@pytest.mark.parametrize("sizes", [(10,), (1, 33, 500)])
def test_it_equals_one_scipy_call_started_from_the_first_sample(sizes):
    sections = np.vstack(
        (
            signal.butter(2, 1, "highpass", fs=1000, output="sos"),
            signal.butter(4, 80, fs=1000, output="sos"),
            signal.tf2sos(*signal.iirnotch(50, 25, 1000)),
        )
    )
    cleaned = run(chain(lowpass_hz=80, notch_hz=[50]), DATA, sizes)
    expected = signal.sosfilt(sections, DATA[::2] - DATA[::2, :1])
    np.testing.assert_allclose(cleaned[::2], expected, atol=1e-8)
    assert np.array_equal(cleaned[1], DATA[1])


def test_a_new_offset_after_a_gap_does_not_ring():
    filtering = chain()
    filtering.process(Block(DATA, 0))
    (after,) = filtering.process(Block(DATA + 1e4, 5000))
    assert np.abs(after.data[0]).max() < 6


def test_an_invalid_channel_leaves_nothing_in_the_state():
    data = DATA.copy()
    data[0, 1000:1100] = np.nan
    data[0, 1100:] += 1e4
    cleaned = run(chain(), data, masks=[Mask(1000, (0,), (0,)), Mask(1100)])
    assert not cleaned[0, 1000:1100].any()
    assert np.abs(cleaned[0]).max() < 6


def test_a_corner_beyond_nyquist_is_refused():
    with pytest.raises(ConfigError, match="ends at 500 Hz"):
        chain(lowpass_hz=600)
