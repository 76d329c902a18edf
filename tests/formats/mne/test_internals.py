"""If a test here fails, MNE has changed its internals: mend formats/mne/internals.py."""

import mne
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.layout import Layout
from opmd.formats.mne.info import to_info
from opmd.formats.mne.internals import streamed_raw, with_gain
from support.files import FIDUCIALS, helmet, noise

LAYOUT = Layout(helmet().channels[:6], FIDUCIALS)


def test_mne_saves_a_streamed_raw_one_buffer_at_a_time(tmp_path):
    data, asked = noise(LAYOUT, 3000).astype(float), []

    def read(offset, samples):
        asked.append(samples)
        return data[:, offset : offset + samples]

    with mne.use_log_level("error"):
        raw = streamed_raw(to_info(LAYOUT, 1e3), 40, 3000, read)
        raw.set_annotations(mne.Annotations([1.25], [0.5], ["BAD_ACQ_SKIP"]))
        raw.save(tmp_path / "a_raw.fif", buffer_size_sec=0.1)
        saved = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert max(asked) <= 100, "MNE now reads a whole Raw to save it: mend `streamed_raw`"
    assert_array_equal(saved.get_data(), data, "MNE saves by other means: mend `streamed_raw`")
    assert saved.first_samp == 40
    assert_allclose(saved.annotations.onset, [1.29])


def test_a_changed_gain_survives_what_mne_does_to_a_model(tmp_path):
    with mne.use_log_level("error"):
        dipoles = {"rr": np.array([[0, 0.02, 0.05], [0.03, 0, 0.04]]), "nn": np.eye(3)[:2]}
        sources = mne.setup_volume_source_space(pos=dipoles)
        info = to_info(LAYOUT, 1e3)
        model = mne.make_forward_solution(
            info, None, sources, mne.make_sphere_model((0, 0, 0), None)
        )
        doubled = with_gain(model, lambda gain, _: 2 * gain)
        mne.write_forward_solution(tmp_path / "a-fwd.fif", doubled)
        saved = mne.read_forward_solution(tmp_path / "a-fwd.fif")
        fixed = [mne.convert_forward_solution(m, force_fixed=True) for m in (model, doubled)]
    remedy = "MNE keeps a model's gain in another way: mend `with_gain`"
    assert_allclose(saved["sol"]["data"], 2 * model["sol"]["data"], 1e-6, err_msg=remedy)
    assert_allclose(fixed[1]["sol"]["data"], 2 * fixed[0]["sol"]["data"], 1e-6, err_msg=remedy)
