import mne
import numpy as np

from opmd.drivers.simulator.fields import current_dipoles, magnetic_dipoles, random_directions
from support.sensors import point_sensors


def test_current_dipoles_agree_with_the_sphere_model_of_mne():
    rng = np.random.default_rng(0)
    points, axes = 0.1 * random_directions(rng, 20), random_directions(rng, 20)
    positions, moments = 0.06 * random_directions(rng, 5), random_directions(rng, 5)
    sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": moments}, verbose="error")
    sphere = mne.make_sphere_model((0, 0, 0), None, verbose="error")
    forward = mne.make_forward_solution(
        point_sensors(points, axes), None, sources, sphere, verbose="error"
    )
    expected = (forward["sol"]["data"].reshape(20, 5, 3) * moments).sum(axis=2)
    ours = current_dipoles(points, axes, positions, moments)
    np.testing.assert_allclose(ours, expected, atol=1e-5 * np.abs(expected).max())


def test_a_magnetic_dipole_has_the_textbook_field_on_its_axis_and_equator():
    up = np.array([[0.0, 0.0, 1.0]])
    points = np.array([[0.0, 0.0, 2.0], [2.0, 0.0, 0.0]])
    field = magnetic_dipoles(points, up[[0, 0]], np.zeros((1, 3)), up)
    np.testing.assert_allclose(field[:, 0], [2e-7 / 8, -1e-7 / 8])
