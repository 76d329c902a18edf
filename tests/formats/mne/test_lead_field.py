import mne
import numpy as np
from numpy.testing import assert_allclose

from opmd.core.layout import Channel, Layout
from opmd.formats.mne.info import device_to_head, to_info
from opmd.formats.mne.lead_field import read_forward
from support.files import FIDUCIALS, helmet


def test_a_forward_model_is_matched_by_name_in_the_frame_of_the_sensors(tmp_path):
    layout = Layout(helmet().channels[:6], FIDUCIALS)
    in_head = np.array([[0.0, 0.02, 0.05], [0.03, 0.0, 0.04]])
    with mne.use_log_level("error"):
        sources = mne.setup_volume_source_space(pos={"rr": in_head, "nn": np.eye(3)[:2]})
        sphere = mne.make_sphere_model((0, 0, 0), None)
        model = mne.make_forward_solution(to_info(layout, 1e3), None, sources, sphere)
        mne.write_forward_solution(tmp_path / "a-fwd.fif", model)
    forward = read_forward(tmp_path / "a-fwd.fif", Layout((Channel("new"), *layout.channels[::-1])))
    assert np.isnan(forward.lead_field[0]).all()
    assert_allclose(forward.lead_field[:0:-1], model["sol"]["data"], rtol=1e-6)
    moved = mne.transforms.apply_trans(device_to_head(layout), forward.sources[::3])
    assert_allclose(moved, in_head, atol=1e-6)
