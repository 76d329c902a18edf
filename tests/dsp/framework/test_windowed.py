import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from opmd.core.block import Block
from opmd.core.layout import Channel, Layout
from opmd.dsp.framework.overlap_add import OverlapAdd
from opmd.dsp.numerics.prediction import extrapolate
from opmd.dsp.numerics.stft import WindowedFft

LAYOUT = Layout((Channel("A"), Channel("B"), Channel("T", "trigger", "V")))


@given(samples=st.integers(1, 300), size=st.integers(1, 400), first=st.integers(0, 50))
def test_the_windows_add_up_to_one_from_the_first_sample_to_the_last(samples, size, first):
    data, transform = np.random.default_rng(0).standard_normal((3, samples)), WindowedFft(2, 40)
    windows = OverlapAdd(LAYOUT, 40, lambda x, *_: transform.inverse(transform.forward(x[:2]) / 4))
    blocks = []
    for at in range(0, samples, size):
        blocks += windows.process(Block(data[:, at : at + size].copy(), first + at))
    blocks += windows.flush()
    assert blocks[0].first == first
    output = np.hstack([block.data for block in blocks])
    np.testing.assert_allclose(output, data * [[0.75], [0.75], [1]], atol=1e-12)


def test_lines_are_carried_on_beyond_the_data():
    phase = 2 * np.pi * np.arange(1300) / 1000
    noise = 1e-3 * np.random.default_rng(0).standard_normal((2, 1300))
    data = np.sin(50.2 * phase) + np.sin(11 * phase) + noise
    assert np.abs(extrapolate(data[:, :1000], 300, np.arange(2)) - data[:, 1000:]).max() < 0.05
