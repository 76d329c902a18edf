from dataclasses import replace

import numpy as np
import pytest

from opmd.core.errors import ConfigError
from opmd.dsp.geometry.head import Head, lead_field
from support.chains import make_chain, make_spec, run, simulate

OFFSET = (0.03, 0.01, 0.05)


def phantom():
    simulation, parts = simulate(6, rig="wholehead", scene="phantom", phantom_m=OFFSET)
    return simulation, parts, np.add(simulation.origin_m, OFFSET)


@pytest.mark.parametrize("forward", [False, True])
def test_a_source_is_recovered_at_its_size_behind_a_projection(forward):
    simulation, parts, place = phantom()
    layout, elsewhere = simulation.layout, place - (0.06, 0, 0)
    places = {"source": tuple(place), "elsewhere": tuple(elsewhere)}
    settings = {"hfc": {"order": 2}, "virtual": {"places": places}}
    spec = make_spec(layout, 1000, "filter,hfc,virtual", **settings)
    if forward:
        sources, origin = np.array([elsewhere, place + 0.001]), np.array(simulation.origin_m)
        gain = lead_field(layout.positions[:90], layout.orientations[:90], origin, sources)
        head = Head(lead_field=gain.reshape(90, -1), sources=np.repeat(sources, 3, axis=0))
        spec = replace(spec, head=head)
    chain = make_chain(spec)
    source, other = run(chain, parts.data)[-2:, 2000:]
    assert chain.layout.names[-2:] == ("source", "elsewhere")
    truth = parts.brain[np.abs(parts.brain).max(axis=1).argmax(), 2000:]
    assert abs(np.corrcoef(source, truth)[0, 1]) > 0.9
    assert source.std() * np.sqrt(2) == pytest.approx(100e-9, rel=0.25)
    assert other.std() < source.std() / 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs places"),
        ({"places": {"far": (30, 10, 50)}}, "in metres"),
        ({"places": {"TRIG": (0.03, 0.02, 0.09)}}, "Rename"),
        ({"orientations": {"lost": (1, 0, 0)}}, "needs a place"),
        ({"places": {"up": (0.003, 0.012, 0.1)}, "orientations": {"up": (0, 0, 1)}}, "radial"),
    ],
)
def test_a_place_that_cannot_work_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        make_chain(make_spec(phantom()[0].layout, 1000, "virtual", virtual=settings))
