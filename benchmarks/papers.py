"""The experiments of Xiang 2022 (FSSSC) and Xiang 2023 (gradiometers), on the `paper` rig.

The papers' figures were measured on real sensors. Ours are simulated, so they show that the
methods work as described, and not that they work better. The exit status is 1 if a bound is missed.
"""

import argparse
import logging
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from common import Experiment, Figure
from scipy import optimize, signal
from threadpoolctl import threadpool_limits

from opmd.core.block import Array, Block
from opmd.drivers.simulator import SimulatorSettings
from opmd.drivers.simulator.brain import PHANTOM_HZ
from opmd.formats.store.calibration import save_calibration
from opmd.formats.writers import open_writer
from opmd.offline.cleaning import clean_file
from opmd.offline.forward import chain_forward
from opmd.pipeline.config.schema import load_config

BAND_HZ = (3.0, 100.0)
GRID_M = 0.003
CHAINS = {"gradiometer": "filter,gradiometer", "FSSSC": "filter,gradiometer,fsssc"}
PEAKS_MS = (70, 100, 150)
THEIRS = """\
Measured in the papers:          raw   cleaned
  Correlation, gradiometer      0.62      0.78
  Correlation, FSSSC            0.51      0.76
  Localisation, gradiometer     4.97      3.93 mm
  Localisation, FSSSC           4.97      3.89 mm
  Auditory peaks, FSSSC       100 ms   70, 100 and 150 ms

Ours, simulated:"""


def in_band(data: Array, rate: float) -> Array:
    return signal.sosfiltfilt(signal.butter(4, BAND_HZ, "bandpass", fs=rate, output="sos"), data)


def correlation(experiment: Experiment, data: Array) -> float:
    """With the phantom's current, as the mean magnitude over the primaries."""
    source = np.sin(2 * np.pi * PHANTOM_HZ * np.arange(data.shape[1]) / experiment.rate)
    channels = experiment.scored(in_band(data, experiment.rate))
    return float(np.abs(np.corrcoef(source[experiment.settled :], channels)[0, 1:]).mean())


def phantom_experiment(placement: int, seconds: float) -> Experiment:
    """A room and a dipole of its own, sized so that the raw data correlates by 0.5."""
    rng = np.random.default_rng(placement)
    direction = np.append(rng.uniform(-0.5, 0.5, 2), 1)
    place = rng.uniform(0.035, 0.05) * direction / np.linalg.norm(direction)
    settings = SimulatorSettings(
        rig="paper", scene="phantom", room=placement, phantom_m=tuple(place)
    )
    probe = Experiment(settings, seconds)
    rest, brain = probe.parts.data - probe.parts.brain, probe.parts.brain
    scale = optimize.brentq(lambda s: correlation(probe, rest + s * brain) - 0.5, 0, 100, rtol=0.01)
    return Experiment(
        settings.model_copy(update={"phantom_nam": scale * settings.phantom_nam}), seconds
    )


def cleaned_files(experiment: Experiment, folder: Path) -> dict[str, Path]:
    """By label: the recording, and what `opmd clean` makes of it with each chain."""
    files = {"raw": folder / "raw_meg.fif"}
    with open_writer(files["raw"], experiment.layout, experiment.rate) as writer:
        writer.write(Block(experiment.parts.data, 0))
    save_calibration(folder / "room.npz", experiment.calibration())
    for label, stages in CHAINS.items():
        files[label] = folder / f"{label}_meg.fif"
        config = load_config(stages=stages, options={"calibration": folder / "room.npz"})
        clean_file(files["raw"], files[label], config)
    return files


def grid_forward(experiment: Experiment, info: mne.Info) -> mne.Forward:
    """A 3 mm grid, as in the papers, over the upper half of the phantom."""
    reach = experiment.simulation.radius_m - 0.005
    steps = np.arange(-reach, reach, GRID_M)
    grid = np.stack(np.meshgrid(steps, steps, steps[steps > 0]), axis=-1).reshape(-1, 3)
    grid = grid[(np.linalg.norm(grid, axis=1) < reach) & (np.linalg.norm(grid, axis=1) > 0.015)]
    places = {
        "rr": grid + experiment.simulation.origin_m,
        "nn": np.tile((0.0, 0.0, 1.0), (len(grid), 1)),
    }
    sphere = mne.make_sphere_model(experiment.simulation.origin_m, None)
    sources = mne.setup_volume_source_space(pos=places)
    return mne.make_forward_solution(info, None, sources, sphere, ignore_ref=True)


def localise(data: Array, rate: float, forward: mne.Forward) -> dict[str, Array]:
    """The place of the source by each method, from the primaries."""
    gain = forward["sol"]["data"].reshape(len(data), -1, 3).swapaxes(0, 1)
    # In a sphere a radial current has no field, so each place has two patterns.
    patterns = np.linalg.svd(gain, full_matrices=False)[0][:, :, :2]
    covariance = np.cov(data)
    loaded = covariance + 0.05 * np.trace(covariance) / len(data) * np.eye(len(data))
    inverse = patterns.swapaxes(1, 2) @ np.linalg.inv(loaded) @ patterns
    line = data @ np.exp(-2j * np.pi * PHANTOM_HZ * np.arange(data.shape[1]) / rate)
    return {
        "beamformer": forward["source_rr"][np.linalg.eigvalsh(inverse)[:, 0].argmin()],
        "dipole fit at 23 Hz": forward["source_rr"][
            np.linalg.norm(line @ patterns, axis=1).argmax()
        ],
    }


def phantom(placements: int, seconds: float) -> Iterator[Figure]:
    correlations, errors_mm = defaultdict(list), defaultdict(list)
    for placement in range(placements):
        experiment = phantom_experiment(placement, seconds)
        truth = np.add(experiment.simulation.origin_m, experiment.settings.phantom_m)
        with tempfile.TemporaryDirectory() as folder:
            files = cleaned_files(experiment, Path(folder))
            plain = grid_forward(experiment, mne.io.read_info(files["raw"]))
            for label, path in files.items():
                data, forward = mne.io.read_raw_fif(path).get_data(), plain
                if label != "raw":
                    band, start_s = (PHANTOM_HZ, PHANTOM_HZ), experiment.settled / experiment.rate
                    forward = chain_forward(plain, path, band, start_s).forward
                correlations[label].append(correlation(experiment, data))
                places = localise(
                    experiment.scored(in_band(data, experiment.rate)), experiment.rate, forward
                )
                for method, place in places.items():
                    errors_mm[method, label].append(1000 * np.linalg.norm(place - truth))
    for label, values in correlations.items():
        min_correlation = {"raw": None}.get(label, 0.9)
        label = {"raw": "raw (made 0.5 by its size)"}.get(label, label)
        yield Figure(
            f"Correlation with the phantom's source, {label}", values, None, min_correlation
        )
    for (method, label), values in sorted(errors_mm.items(), key=lambda item: item[0][0]):
        max_mm = None
        if method == "beamformer" and label != "raw":
            max_mm = round(min(3.5, np.median(errors_mm[method, "raw"])), 2)
        yield Figure(f"Localisation error in mm, {method}, {label}", values, max_mm)


def peak_errors_ms(experiment: Experiment, data: Array) -> list[float]:
    """For each peak, how far off the nearest is that stands at twice the baseline's RMS."""
    rate, trigger = (
        experiment.rate,
        experiment.parts.data[experiment.layout.index("TRIG"), experiment.settled :],
    )
    before, after = round(0.2 * rate), round(0.3 * rate)
    onsets = np.flatnonzero(np.diff(trigger) > 1)[1:-1] + 1
    data = experiment.scored(in_band(data, rate))
    evoked = np.mean([data[:, at - before : at + after] for at in onsets], axis=0)
    size = np.linalg.norm(evoked, axis=0)
    baseline = np.sqrt(np.mean(size[:before] ** 2))
    found_ms = 1000 * signal.find_peaks(size[before:], 2 * baseline, prominence=baseline)[0] / rate
    return [np.abs(found_ms - peak).min(initial=np.inf) for peak in PEAKS_MS]


def auditory(rooms: int, seconds: float) -> Iterator[Figure]:
    errors = defaultdict(list)
    for room in range(rooms):
        experiment = Experiment(SimulatorSettings(rig="paper", room=room), seconds)
        errors["raw"].append(peak_errors_ms(experiment, experiment.parts.data))
        errors["FSSSC"].append(
            peak_errors_ms(experiment, experiment.pipeline()(experiment.parts.data))
        )
    for label, found in errors.items():
        for peak, values in zip(PEAKS_MS, np.transpose(found), strict=True):
            name = f"Auditory peak at {peak} ms, {label}: ms off (inf: not seen)"
            yield Figure(name, values, None if label == "raw" else 5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--placements", type=int, default=10, help="of the phantom's dipole")
    parser.add_argument("--rooms", type=int, default=5, help="for the auditory response")
    parser.add_argument("--seconds", type=float, default=60, help="of a phantom run")
    parser.add_argument("--trials", type=int, default=200, help="of the auditory response")
    asked = parser.parse_args()
    mne.set_log_level("error")
    logging.getLogger("opmd").setLevel(logging.ERROR)
    print(THEIRS, Figure.HEADER, sep="\n")
    with threadpool_limits(1):
        figures = [
            *phantom(asked.placements, asked.seconds),
            *auditory(asked.rooms, 20 + 0.7 * asked.trials),
        ]
    print(*figures, sep="\n")
    return int(any(figure.missed for figure in figures))


if __name__ == "__main__":
    sys.exit(main())
