import mne
import numpy as np
import pytest

from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.geometry.head import Head, find_sphere, lead_field
from opmd.formats.mne.info import to_info


@pytest.mark.parametrize("rig", ["paper", "card32"])
def test_the_sphere_is_found_from_the_primaries(rig):
    simulation = Simulation(SimulatorSettings(rig=rig))
    sphere = find_sphere(simulation.layout, Head())
    np.testing.assert_allclose(sphere.origin, simulation.origin_m, atol=0.004)
    assert sphere.radius == pytest.approx(simulation.radius_m, abs=0.004)


def test_the_lead_field_agrees_with_mne():
    simulation = Simulation(SimulatorSettings(rig="card32"))
    layout, origin = simulation.layout, np.array(simulation.origin_m)
    sources = origin + np.array([[0.03, 0.01, 0.04], [-0.02, -0.04, 0.01]])
    space = mne.setup_volume_source_space(pos={"rr": sources, "nn": np.eye(3)[:2]})
    head = mne.make_sphere_model(origin, head_radius=None)
    info = to_info(layout, simulation.rate)
    theirs = mne.make_forward_solution(info, None, space, head, ignore_ref=True)["sol"]["data"]
    rows = layout.rows("primary")
    ours = lead_field(layout.positions[rows], layout.orientations[rows], origin, sources)
    assert np.linalg.norm(ours.reshape(theirs.shape) - theirs) < 0.01 * np.linalg.norm(theirs)
