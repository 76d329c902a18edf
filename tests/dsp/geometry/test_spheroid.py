import mne
import numpy as np
import pytest
from scipy.linalg import subspace_angles

from opmd.drivers.simulator.fields import sunflower
from opmd.dsp.geometry.spheroid import (
    Spheroid,
    fit_spheroid,
    inner_basis,
    inner_potentials,
    shrink_inside,
)
from opmd.formats.readers import open_recording
from support.chains import simulate
from support.sensors import point_sensors

CENTRE = np.array([0.01, -0.02, 0.03])


@pytest.mark.parametrize("axis", range(3))
def test_a_cap_of_a_spheroid_gives_its_centre_axis_and_radii(axis):
    points = CENTRE + sunflower(60, -0.2) * np.roll([0.11, 0.09, 0.09], axis)
    fit = fit_spheroid(points)
    assert fit.axis == axis
    np.testing.assert_allclose([*fit.centre, fit.major, fit.minor], [*CENTRE, 0.11, 0.09])
    assert 1 < shrink_inside(fit, points).level(points).min() < 1.02


def test_flat_points_have_no_spheroid_and_oblate_ones_a_sphere():
    assert fit_spheroid(sunflower(60) * [0.1, 0.1, 0]) is None
    fit = fit_spheroid(sunflower(200) * [0.1, 0.1, 0.08])
    assert fit.major == pytest.approx(fit.minor, rel=0.2)


def test_the_cerca_helmet_has_its_known_radii(real_data):
    with open_recording(real_data / "cerca" / "cerca_meg.bin") as recording:
        points = recording.layout.positions[recording.layout.rows("primary")]
    fit = fit_spheroid(points)
    inside = shrink_inside(fit, points)
    radii = 1e3 * np.array([fit.major, fit.minor, inside.major, inside.minor])
    np.testing.assert_allclose(radii, [107.1, 97.0, 101.8, 91.6], atol=0.06)
    assert fit.axis == 1


def test_the_potentials_obey_laplaces_equation_on_the_long_axis_too():
    spheroid, step = Spheroid(CENTRE, 1, 0.1, 0.07), 2e-5
    points = CENTRE + np.vstack((0.11 * sunflower(20), [0, 0.11, 0]))
    at = inner_potentials(spheroid, points, 9)
    curvatures = [
        inner_potentials(spheroid, points + move, 9) + inner_potentials(spheroid, points - move, 9)
        for move in step * np.eye(3)
    ] - 2 * at
    assert at.shape == (21, 99)
    assert (np.abs(curvatures.sum(axis=0)) < 1e-4 * np.abs(curvatures).max(axis=(0, 1))).all()


def test_on_a_sphere_the_inner_basis_spans_that_of_sss_and_on_a_spheroid_not():
    simulation, _ = simulate(0.1, rig="triaxial:64")
    layout, origin = simulation.layout, np.array(simulation.origin_m)
    points, axes = layout.positions[:192], layout.orientations[:192]
    sss, *_, inside = mne.preprocessing.compute_maxwell_basis(
        point_sensors(points, axes),
        origin,
        6,
        1,
        coord_frame="meg",
        regularize=None,
        verbose="error",
    )

    def angle(minor):
        spheroid = Spheroid(origin, 1, 0.09, minor)
        ours = inner_basis(spheroid, points, axes, 6)
        return subspace_angles(ours, sss[:, :inside]).max()

    assert angle(0.09) < 1e-4 and angle(0.08) > 0.1
