import json

import mne
import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.errors import OpmdError
from opmd.daemon import chain_forward
from opmd.formats.mne.info import to_info
from opmd.formats.readers import open_recording
from opmd.formats.store.calibration import save_calibration
from opmd.formats.writers import open_writer
from opmd.offline.cleaning import clean_file
from opmd.offline.forward import chain_projectors
from opmd.pipeline.config.schema import load_config
from support.scenes import Scene

PLACE = (0.02, -0.01, 0.05)


@pytest.fixture(scope="module")
def scene():
    # A line beside the phantom's, so that the live model bends the phantom's pattern.
    return Scene("card32", 14, scene="phantom", phantom_m=PLACE, lines=[24.5])


@pytest.fixture(scope="module")
def forward(scene):
    origin = np.array(scene.simulation.origin_m)
    place = {"rr": origin + np.array([PLACE]), "nn": np.array([[0, 0.6, 0.8]])}
    head = mne.make_sphere_model(origin, head_radius=None)
    info, space = to_info(scene.layout, scene.rate), mne.setup_volume_source_space(pos=place)
    return mne.make_forward_solution(info, None, space, head, ignore_ref=True)


def cleaned(scene, folder, name, stages=None, *sets):
    raw, room = folder / "raw_meg.bin", folder / "room.npz"
    with open_writer(raw, scene.layout, scene.rate) as writer:
        writer.write(Block(scene.parts.data, 0))
    save_calibration(room, scene.calibration)
    config = load_config(stages=stages, sets=sets, options={"calibration": room})
    clean_file(raw, folder / name, config)
    return folder / name


def unexplained(path, forward):
    """The share of the phantom's pattern in the file that no dipole at its place can make."""
    with open_recording(path) as recording:
        data = recording.read(8000, 5000)[:28]
    pattern = data @ (np.hanning(5000) * np.exp(2j * np.pi * 0.023 * np.arange(5000)))
    pattern = (pattern / pattern[np.abs(pattern).argmax()]).real
    gain = forward["sol"]["data"]
    return np.linalg.norm(
        pattern - gain @ np.linalg.lstsq(gain, pattern, 1e-4)[0]
    ) / np.linalg.norm(pattern)


@pytest.mark.parametrize(
    ("name", "stages", "sets", "rank"),
    [
        ("out_meg.bin", None, ["fsssc.equation_5=true"], 28),
        ("out.fif", "filter,hfc,fsssc", ["hfc.order=2"], 20),
    ],
)
def test_the_chained_forward_explains_the_cleaned_source(
    scene, forward, tmp_path, name, stages, sets, rank
):
    path = cleaned(scene, tmp_path, name, stages, *sets)
    chained, found = chain_forward(forward, path, (23, 23), 8, 13)
    assert found == {"mag": rank}
    assert unexplained(path, chained) < 0.1
    assert unexplained(path, chained) < unexplained(path, forward) / 2
    assert [stage for stage, _ in chain_projectors(path)] == ["hfc"] * (stages is not None)

    turned = mne.convert_forward_solution(chained, surf_ori=True)
    direct = chain_forward(mne.convert_forward_solution(forward, True), path, (23, 23), 8, 13)
    np.testing.assert_allclose(turned["sol"]["data"], direct.forward["sol"]["data"], atol=1e-11)


def test_a_file_without_a_chain_is_refused(scene, forward, tmp_path):
    with open_writer(tmp_path / "raw_meg.bin", scene.layout, scene.rate) as writer:
        writer.write(Block(scene.parts.data[:, :100], 0))
    with pytest.raises(OpmdError, match="No chain is stored"):
        chain_forward(forward, tmp_path / "raw_meg.bin")


def test_a_recording_of_the_first_release_gets_the_projectors_that_it_applied(scene, tmp_path):
    """Behind fsssc, its ssp allowed for the gradiometer's matrix, although that was bypassed."""

    def projector(path):
        ((_, vectors),) = chain_projectors(path)
        return vectors.T @ vectors

    behind_gradiometer = projector(
        cleaned(scene, tmp_path / "a", "a_meg.bin", "filter,gradiometer,ssp")
    )
    path = cleaned(scene, tmp_path, "b_meg.bin", "filter,gradiometer,fsssc,ssp")
    assert np.abs(projector(path) - behind_gradiometer).max() > 0.05
    sidecar = path.with_suffix(".json")
    described = json.loads(sidecar.read_text(encoding="utf-8"))
    for stage in described["Chain"]:
        del stage["absorbed_by"]
    sidecar.write_text(json.dumps(described), encoding="utf-8")
    np.testing.assert_allclose(projector(path), behind_gradiometer, atol=1e-9)
