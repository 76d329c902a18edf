"""Figures on other people's recordings, in the folder that OPMD_TEST_DATA names.

The QuSpin bench files are from michaelzhao17/QZFMcrosstalk, the Artemis file from
mne-tools/mne-testing-data, and the KIT files from mne-tools/mne-python (Teon Brooks, NYU).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np
from common import Figure, Pipeline
from scipy import signal

from opmd.core.block import Array
from opmd.core.layout import Layout
from opmd.dsp import metrics
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.framework.stage import Stream
from opmd.dsp.stages.filter import FilterSettings, filter_fields
from opmd.formats.mne.info import from_info
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from opmd.offline.scoring import Cleaner
from opmd.pipeline.config.schema import Config, chain_spec_for, load_config

_RATE = 1000.0
# second.csv breaks at 0.68 s: the mains' phase jumps, as when a logger drops samples. No steady
# model removes that, so the scores start later.
_SETTLED = 2000
# Dipoles that are added to the KIT file, to see what becomes of a brain there.
_DIPOLES, _DIPOLE_AM = 8, 5e-9
_KIT_BANDS_HZ = ((2, 100), (10, 16), (119, 121))


def quspin_bench(folder: Path, config: Config) -> Iterator[Figure]:
    """One triaxial sensor, with no geometry and no references."""

    def read(name: str, unit: str) -> tuple[Layout, Array]:
        options = ReadOptions.model_validate({"rate": _RATE, "unit": unit})
        with open_recording(folder / "quspin-bench" / f"{name}.csv", options) as recording:
            return recording.layout, recording.read(recording.first, recording.samples)

    layout, first = read("first", "pT")
    second, coil = read("second", "pT")[1], read("tone", "nT")[1]
    cleaner = _calibrated(config, layout, _RATE, first)

    def cleaned(data: Array) -> Array:
        return cleaner(data)[:, _SETTLED:]

    def filtered(data: Array) -> Array:
        return filter_fields(FilterSettings(), _RATE, data)[:, _SETTLED:]

    shielding = metrics.shielding_factor(filtered(second), cleaned(second), _RATE)
    yield Figure("QuSpin bench: shielding over 2-100 Hz, from 2 s", [shielding], at_least=25)
    whole = metrics.shielding_factor(second, cleaner(second), _RATE)
    yield Figure("QuSpin bench: the same with the break at 0.68 s left in", [whole])
    wave = 1e-12 * np.sin(2 * np.pi * 35 * np.arange(second.shape[1]) / _RATE)
    fast = _calibrated(config, layout, _RATE, first, "fast")
    for stream, method, bound in (("clean", cleaner, 0.05), ("fast", fast, None)):
        distortions = [
            metrics.distortion(
                *(method(second + sign * tone)[:, _SETTLED:] for sign in (1, -1)),
                filtered(tone),
                _RATE,
            )
            for tone in np.eye(3)[:, :, None] * wave
        ]
        name = f"QuSpin bench, {stream}: distortion of 1 pT at 35 Hz, by axis"
        yield Figure(name, distortions, bound)
    lost = abs(1 - metrics.shielding_factor(cleaned(coil), filtered(coil), _RATE, (34, 36)))
    yield Figure("QuSpin bench: change in the real 35 Hz signal's amplitude", [lost], 0.1)


def squid_references(folder: Path) -> Iterator[Figure]:
    """The gradiometer beside MNE's regression, fitted on a file's first half, on its second.

    In a short file the figure depends on how the band-pass treats the ends, by 1.2 dB on the
    Artemis one. So the bound is on the difference between the two.
    """
    artemis = mne.io.read_raw_artemis123(
        next((folder / "squid").glob("Artemis*.bin")), add_head_trans=False, verbose="error"
    )
    files = {"Artemis": artemis}
    for name, file in (("KIT, 2 s", "test_2s.sqd"), ("KIT, 5 s", "kit_nyu_5s.sqd")):
        files[name] = mne.io.read_raw_kit(folder / "squid" / file, verbose="error")
    for name, raw in files.items():
        raw.pick(mne.pick_types(raw.info, meg=True, ref_meg=True))
        layout, rate = from_info(raw.info), raw.info["sfreq"]
        rows, references = layout.rows("primary"), layout.rows("reference")
        band = signal.butter(4, (1, 150), "bandpass", fs=rate, output="sos")
        first, second = np.array_split(signal.sosfiltfilt(band, raw.get_data()), 2, axis=1)
        ours = _calibrated(load_config(stages="gradiometer"), layout, rate, first)(second)[rows]
        weights = mne.preprocessing.regress_artifact(
            mne.io.RawArray(first, raw.info, verbose="error"),
            picks=rows,
            picks_artifact=references,
            verbose="error",
        )[1]
        theirs = second[rows] - weights @ second[references]
        ours_db, theirs_db = (_median_db(second[rows], left, rate) for left in (ours, theirs))
        yield Figure(f"{name}, gradiometer: dB removed from the median channel", [ours_db])
        behind = round(theirs_db - ours_db, 3)
        yield Figure(f"{name}, gradiometer: dB less than MNE's regression", [behind], 0.05)


def kit_room(folder: Path, config: Config) -> Iterator[Figure]:
    """The default chain on 157 axial gradiometers: calibrated on 4 s, and scored on the fifth."""
    raw = mne.io.read_raw_kit(folder / "squid" / "kit_nyu_5s.sqd", verbose="error")
    raw.pick(mne.pick_types(raw.info, meg=True, ref_meg=True))
    rate, data = raw.info["sfreq"], raw.get_data()
    rows, unseen = mne.pick_types(raw.info, meg=True, ref_meg=False), round(4 * rate)
    # The file's positions for its references are placeholders.
    channels = from_info(raw.info).channels
    unplaced = (replace(c, position=None, orientation=None) for c in channels[len(rows) :])
    layout = Layout((*channels[: len(rows)], *unplaced))
    cleaner = _calibrated(config, layout, rate, data[:, :unseen])

    def filtered(samples: Array) -> Array:
        return filter_fields(FilterSettings(), rate, samples)[rows, unseen:]

    left = cleaner(data)[rows, unseen:]
    for low, high in _KIT_BANDS_HZ:
        name = f"KIT, 5 s, default chain: dB removed at {low}-{high} Hz, median channel"
        yield Figure(name, [_median_db(filtered(data), left, rate, (low, high))], at_least=0)
    brain = np.zeros_like(data)
    brain[rows] = _added_brain(mne.pick_info(raw.info, rows), data.shape[1])
    passed = (cleaner(data + sign * brain)[rows, unseen:] for sign in (1, -1))
    distortion = metrics.distortion(*passed, filtered(brain), rate)
    yield Figure(f"KIT, 5 s, default chain: distortion of {_DIPOLES} added dipoles", [distortion])


def _added_brain(info: mne.Info, samples: int) -> Array:
    """Dipoles at 2-40 Hz, 5 cm under the sensors of the upper half, through MNE's coil models."""
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    rng, sites = np.random.default_rng(0), np.array([ch["loc"][:3] for ch in info["chs"]])
    design = np.column_stack((2 * sites, np.ones(len(sites))))
    centre = np.linalg.lstsq(design, (sites**2).sum(axis=1))[0][:3]
    outward = rng.choice(sites[sites[:, 2] > centre[2]], _DIPOLES, replace=False) - centre
    places = centre + outward * (1 - 0.05 / np.linalg.norm(outward, axis=1, keepdims=True))
    directions = np.cross(outward, rng.standard_normal((_DIPOLES, 3)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ones = np.ones(_DIPOLES)
    dipoles = mne.Dipole(np.arange(_DIPOLES), places, ones, directions, ones)
    sphere = mne.make_sphere_model(centre, None, verbose="error")
    gain = mne.make_forward_dipole(dipoles, sphere, info, verbose="error")[0]["sol"]["data"]
    band = signal.butter(2, (2, 40), "bandpass", fs=info["sfreq"], output="sos")
    courses = signal.sosfilt(band, rng.standard_normal((_DIPOLES, samples)))
    return gain @ (_DIPOLE_AM * courses / courses.std())


def _median_db(
    before: Array, after: Array, rate: float, band_hz: metrics.Band | None = None
) -> float:
    """What the median channel has lost, in all or within a band. Masked ones do not count."""
    size = np.std if band_hz is None else partial(metrics.band_norm, rate=rate, band_hz=band_hz)
    ratios = [size(x) / size(y) for x, y in zip(before, after, strict=True) if y.any()]
    return float(20 * np.log10(np.median(ratios)))


def _calibrated(
    config: Config, layout: Layout, rate: float, empty_room: Array, stream: Stream = "clean"
) -> Cleaner:
    calibration = fit_calibration(chain_spec_for(config, layout, rate), empty_room)
    return Pipeline(config, layout, rate, calibration, stream)
