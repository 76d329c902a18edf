from itertools import count

import pytest

from opmd.core.layout import Channel, Layout
from opmd.dsp.framework.per_mask import PerMask
from support.chains import make_spec


@pytest.mark.parametrize(("revised", "outdated"), [(0, True), (1, True), (2, False)])
def test_a_revision_upstream_or_of_the_stage_outdates_every_mask(revised, outdated):
    spec = make_spec(Layout((Channel("A"), Channel("B"))), 250, "gradiometer,ssp,s3p")
    stages, calls = spec.build("clean"), count()
    weights = PerMask(stages[1], lambda bad: next(calls))
    assert [weights(bad) for bad in ((), (1,), (), (1,))] == [0, 1, 0, 1]
    stages[revised].set_calibration(None)
    assert [weights(()), weights((1,))] == ([2, 3] if outdated else [0, 1])
