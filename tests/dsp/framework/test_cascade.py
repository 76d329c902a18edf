from functools import cache

import numpy as np
import pytest

from opmd.core.changes import Model
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from support.chains import make_spec, simulate


@cache
def empty_room():
    simulation, parts = simulate(10, rig="card32", scene="empty", seed=1)
    return simulation.layout, fit_calibration(
        make_spec(simulation.layout, 250, "filter"), parts.data[:, ::4]
    )


def build(stages):
    layout, calibration = empty_room()
    return Chain(make_spec(layout, 250, stages), "clean", calibration)


def last_response(stages):
    chain, heart = build(stages), np.random.default_rng(0).standard_normal((32, 2))
    chain.apply(Model(0, "physio", 0, {"heart": heart, "heart_hz": np.array(1.0)}))
    return chain.stages[-1].response(10, np.eye(len(chain.layout)))


@pytest.mark.parametrize("name", ["ssp", "s3p", "physio"])
def test_no_stage_allows_for_a_gradiometer_that_is_bypassed(name):
    bypassed = last_response(f"filter,gradiometer,fsssc,{name}")
    np.testing.assert_allclose(bypassed, last_response(f"filter,fsssc,{name}"), atol=1e-9)
    # One that is applied does count.
    applied = last_response(f"filter,gradiometer,{name}")
    assert not np.allclose(applied, last_response(f"filter,{name}"), atol=1e-3)


@pytest.mark.parametrize(
    ("stages", "expected"),
    [
        ("filter,gradiometer,fsssc,ssp", [None, "fsssc", None, None]),
        ("filter,gradiometer,ssp,fsssc", [None] * 4),
    ],
)
def test_the_description_names_the_stage_that_absorbs_another(stages, expected):
    assert [entry["absorbed_by"] for entry in build(stages).describe()] == expected
