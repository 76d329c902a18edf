"""From a raw file to a source estimate, in Python alone.

    python examples/localise.py [RAW.fif EMPTY_ROOM.fif]

Without files, a phantom and its empty room are simulated first. The script cleans the recording,
and finds the strongest source at 23 Hz with a beamformer.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from opmd import offline

BAND_HZ = (21.0, 25.0)
SETTLING_S = 2.0


def simulate(folder: Path) -> tuple[Path, Path]:
    raw, empty = folder / "phantom_raw.fif", folder / "empty_raw.fif"
    command = [sys.executable, "-m", "opmd.cli", "simulate", "card32"]
    phantom = ["--scene", "phantom", "--set", "simulate.phantom_m=[0.02, -0.01, 0.05]"]
    for arguments in (
        ["-o", str(raw), "--seconds", "10", *phantom],
        ["-o", str(empty), "--seconds", "20", "--scene", "empty", "--seed", "1"],
    ):
        subprocess.run(command + arguments, check=True, stdout=sys.stderr)
    return raw, empty


def localise(raw_path: Path, empty_path: Path) -> None:
    raw, empty = mne.io.read_raw_fif(raw_path), mne.io.read_raw_fif(empty_path)
    cleaned = offline.clean(raw, empty_room=empty)
    cleaned.pick("mag", exclude="bads").filter(*BAND_HZ).crop(SETTLING_S)

    # A sphere stands in for the head here. With an MRI, use its BEM and source space instead.
    sites = [channel["loc"][:3] for channel in cleaned.info["chs"]]
    centre, radius = fit_sphere(mne.transforms.apply_trans(cleaned.info["dev_head_t"], sites))
    head = mne.make_sphere_model(centre, head_radius=None)
    grid = mne.setup_volume_source_space(pos=5.0, sphere=(*centre, radius - 0.02), exclude=20)
    forward = mne.make_forward_solution(cleaned.info, None, grid, head)

    forward, rank = offline.chain_forward(forward, cleaned, BAND_HZ)

    covariance = mne.compute_raw_covariance(cleaned, rank=rank)
    beamformer = mne.beamformer.make_lcmv(
        cleaned.info, forward, covariance, pick_ori="max-power", reduce_rank=True, rank=rank
    )
    estimate = mne.beamformer.apply_lcmv_cov(covariance, beamformer)
    x, y, z = 1000 * (forward["source_rr"][estimate.data.argmax()] - centre)
    print(f"Strongest source: ({x:.0f}, {y:.0f}, {z:.0f}) mm from the centre of the head")


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    design = np.column_stack((2 * points, np.ones(len(points))))
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    return centre, np.linalg.norm(points - centre, axis=1).min()


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    with tempfile.TemporaryDirectory() as scratch:
        localise(*(map(Path, sys.argv[1:]) if sys.argv[1:] else simulate(Path(scratch))))
