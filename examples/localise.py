"""From a cleaned recording to a source in MNE.

    python examples/localise.py [RECORDING]

RECORDING is a clean stream of `opmd record`, or the output of `opmd clean`. Without one, a phantom
is simulated and cleaned first. The script finds the strongest source at 23 Hz with a beamformer.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from opmd.daemon import chain_forward

BAND_HZ = (21.0, 25.0)
SETTLING_S = 2.0


def opmd(*arguments: object) -> None:
    command = [sys.executable, "-m", "opmd.cli", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=sys.stderr)


def simulate(folder: Path) -> Path:
    empty, calibration, raw, cleaned = (
        folder / name for name in ("empty_meg.bin", "room.npz", "raw_meg.bin", "clean_meg.bin")
    )
    opmd("simulate", "card32", "-o", empty, "--scene", "empty", "--seconds", 20, "--seed", 1)
    phantom = ("--scene", "phantom", "--set", "simulate.phantom_m=[0.02, -0.01, 0.05]")
    opmd("simulate", "card32", "-o", raw, *phantom, "--seconds", 10)
    opmd("calibrate", empty, "-o", calibration)
    opmd("clean", raw, "-o", cleaned, "--calibration", calibration)
    return cleaned


def localise(recording: Path, folder: Path) -> None:
    opmd("export", recording, "-o", folder / "clean_raw.fif")
    raw = mne.io.read_raw_fif(folder / "clean_raw.fif", preload=True).pick("mag")
    raw.filter(*BAND_HZ).crop(SETTLING_S)

    # A sphere stands in for the head here. With an MRI, use its BEM and source space instead.
    sites = mne.transforms.apply_trans(
        raw.info["dev_head_t"], [c["loc"][:3] for c in raw.info["chs"]]
    )
    centre, radius = fit_sphere(sites)
    head = mne.make_sphere_model(centre, head_radius=None)
    grid = mne.setup_volume_source_space(pos=5.0, sphere=(*centre, radius - 0.02), exclude=20)
    forward = mne.make_forward_solution(raw.info, None, grid, head)

    forward, rank = chain_forward(forward, recording, BAND_HZ, start_s=SETTLING_S)

    covariance = mne.compute_raw_covariance(raw, rank=rank)
    beamformer = mne.beamformer.make_lcmv(
        raw.info, forward, covariance, pick_ori="max-power", reduce_rank=True, rank=rank
    )
    power = mne.beamformer.apply_lcmv_cov(covariance, beamformer).data
    x, y, z = 1000 * (forward["source_rr"][power.argmax()] - centre)
    print(f"Strongest source: ({x:.0f}, {y:.0f}, {z:.0f}) mm from the centre of the head")


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    design = np.column_stack((2 * points, np.ones(len(points))))
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    return centre, np.linalg.norm(points - centre, axis=1).min()


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        localise(Path(sys.argv[1]) if sys.argv[1:] else simulate(folder), folder)
