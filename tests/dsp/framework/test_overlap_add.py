import numpy as np
import pytest

from opmd.core.changes import Mask
from support.chains import make_chain, make_spec, run, simulate

EVERY, REFERENCES = tuple(range(32)), (28, 29, 30, 31)


@pytest.mark.parametrize(
    ("stage", "settings", "failing"),
    [
        ("s3p", {"rank": 6}, [EVERY]),
        ("s3p", {"rank": 6}, [EVERY[:count] for count in range(2, 33, 2)]),
        ("gradiometer", {"window_s": 2}, [REFERENCES]),
    ],
)
def test_the_samples_beside_a_failure_of_many_channels_are_cleaned(stage, settings, failing):
    (simulation, parts), empty = simulate(12), simulate(10, scene="empty")[1].data
    spec = make_spec(simulation.layout, 1000, f"filter,{stage}", **{stage: settings})
    masks = [Mask(5003 + 3 * at, bad) for at, bad in enumerate(failing)] + [Mask(8007)]
    healthy = run(make_chain(spec, empty), parts.data)[:28]
    cleaned = run(make_chain(spec, empty), parts.data, masks=masks)
    cut = run(make_chain(spec, empty), parts.data, sizes=(7, 130), masks=masks)
    np.testing.assert_allclose(cut, cleaned, atol=1e-17)
    for beside in (slice(4500, 5003), slice(8007, 8500)):
        assert cleaned[:28, beside].std() < 2 * healthy[:, beside].std()
