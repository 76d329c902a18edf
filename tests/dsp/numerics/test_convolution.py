import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from opmd.dsp.numerics.convolution import LONGEST_STEP, Convolution, Kernel, Plans


@given(length=st.integers(1, 130), step=st.integers(1, LONGEST_STEP))
def test_it_equals_the_plain_sum_over_taps(length, step):
    rng = np.random.default_rng(0)
    taps, z = rng.standard_normal((length, 3, 3)), rng.standard_normal((length + 1100, 3))
    convolution = Convolution(Kernel(taps), Plans(length, 3), z[:length])
    output = np.vstack(
        [convolution.process(z[at : at + step]) for at in range(length, len(z), step)]
    )
    expected = sum(z[length - lag : len(z) - lag] @ taps[lag].T for lag in range(length))
    np.testing.assert_allclose(output, expected, atol=1e-10)
