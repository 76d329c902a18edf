import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from opmd.core.layout import Channel, Layout
from opmd.formats.mne.info import device_to_head, to_info
from opmd.formats.mne.lead_field import read_forward
from support.files import FIDUCIALS, helmet

LAYOUT = Layout(helmet().channels[:6], FIDUCIALS)
IN_HEAD = np.array([[0.0, 0.02, 0.05], [0.03, 0.0, 0.04]])


@pytest.fixture(scope="module")
def model():
    with mne.use_log_level("error"):
        sources = mne.setup_volume_source_space(pos={"rr": IN_HEAD, "nn": np.eye(3)[:2]})
        sphere = mne.make_sphere_model((0, 0, 0), None)
        return mne.make_forward_solution(to_info(LAYOUT, 1e3), None, sources, sphere)


def test_a_forward_model_is_matched_by_name_in_the_frame_of_the_sensors(model, tmp_path):
    mne.write_forward_solution(tmp_path / "a-fwd.fif", model, verbose="error")
    forward = read_forward(tmp_path / "a-fwd.fif", Layout((Channel("new"), *LAYOUT.channels[::-1])))
    assert np.isnan(forward.lead_field[0]).all()
    assert_allclose(forward.lead_field[:0:-1], model["sol"]["data"], rtol=1e-6)
    moved = mne.transforms.apply_trans(device_to_head(LAYOUT), forward.sources[::3])
    assert_allclose(moved, IN_HEAD, atol=1e-6)
