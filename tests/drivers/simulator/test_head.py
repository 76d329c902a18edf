import mne
import numpy as np
from scipy.spatial import ConvexHull

from opmd.drivers.simulator.fields import current_dipoles, random_directions, sunflower
from opmd.drivers.simulator.rigs import build_rig, on_shaped_head
from support.sensors import point_sensors


def test_the_shaped_head_agrees_with_the_boundary_elements_of_mne_and_a_sphere_does_not():
    rig, rng = on_shaped_head(build_rig("triaxial:12")), np.random.default_rng(0)
    positions = rig.head.fit_inside(0.06 * sunflower(6, 0.0))
    moments = random_directions(rng, 6)
    directions = sunflower(900)
    triangles = ConvexHull(directions).simplices
    inward = np.linalg.det(directions[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    fiff = mne.io.constants.FIFF
    skull = {"rr": rig.head.skull(directions), "tris": triangles, "sigma": 0.3}
    skull |= {"id": fiff.FIFFV_BEM_SURF_ID_BRAIN, "coord_frame": fiff.FIFFV_COORD_MRI}
    with mne.use_log_level("error"):
        bem = mne.make_bem_solution([mne.surface.complete_surface_info(skull)])
        sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": moments})
        forward = mne.make_forward_solution(point_sensors(rig.points, rig.axes), None, sources, bem)
    expected = (forward["sol"]["data"].reshape(-1, 6, 3) * moments).sum(axis=2)

    def misfit(field):
        return np.linalg.norm(field - expected) / np.linalg.norm(expected)

    # Most of it is the mesh: with 2,500 vertices it halves.
    assert misfit(rig.head.dipoles(positions, moments)(rig.points, rig.axes)) < 0.018
    assert misfit(current_dipoles(rig.points, rig.axes, positions, moments)) > 0.1


def test_worn_sensors_keep_their_right_angles_and_point_away_from_the_scalp():
    rig = on_shaped_head(build_rig("triaxial:20"))
    frames = rig.axes.reshape(20, 3, 3)
    np.testing.assert_allclose(frames @ frames.mT, np.tile(np.eye(3), (20, 1, 1)), atol=1e-12)
    scalp = rig.head.scalp(sunflower(40_000))
    offsets = rig.points[::3, None] - scalp
    nearest = offsets[np.arange(20), np.linalg.norm(offsets, axis=2).argmin(axis=1)]
    heights = (nearest * frames[:, 0]).sum(axis=1)
    assert 0.0069 < heights.min() < heights.max() < 0.0111
    np.testing.assert_allclose(heights, np.linalg.norm(nearest, axis=1), rtol=0.02)
