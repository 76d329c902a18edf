"""Figures on other people's recordings, in the folder that OPMD_TEST_DATA names.

The QuSpin bench files are from michaelzhao17/QZFMcrosstalk, the Artemis file from
mne-tools/mne-testing-data, and the KIT file from mne-tools/mne-python (Teon Brooks, NYU).
"""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from common import Figure, pipeline
from scipy import signal

from opmd.core.block import Array
from opmd.core.layout import Layout
from opmd.dsp import metrics
from opmd.dsp.chain.calibration import fit_calibration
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
    distortions = [
        metrics.distortion(cleaned(second + tone), cleaned(second - tone), filtered(tone), _RATE)
        for tone in np.eye(3)[:, :, None] * wave
    ]
    yield Figure("QuSpin bench: distortion of 1 pT at 35 Hz, along each axis", distortions, 0.05)
    lost = abs(1 - metrics.shielding_factor(cleaned(coil), filtered(coil), _RATE, (34, 36)))
    yield Figure("QuSpin bench: change in the real 35 Hz signal's amplitude", [lost], 0.1)


def squid_references(folder: Path) -> Iterator[Figure]:
    """The gradiometer, fitted on the first half of a file and scored on the second."""
    artemis = mne.io.read_raw_artemis123(
        next((folder / "squid").glob("Artemis*.bin")), add_head_trans=False, verbose="error"
    )
    kit = mne.io.read_raw_kit(folder / "squid" / "test_2s.sqd", verbose="error")
    for name, raw, least_db in (("Artemis", artemis, 17), ("KIT", kit, 0)):
        raw.pick(mne.pick_types(raw.info, meg=True, ref_meg=True))
        layout, rate = from_info(raw.info), raw.info["sfreq"]
        rows, references = layout.rows("primary"), layout.rows("reference")
        # In a file of one second the filter's ends matter: MNE's padding gives 1.2 dB less.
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
        for method, left, bound in (("gradiometer", ours, least_db), ("MNE", theirs, -np.inf)):
            removed = np.median(20 * np.log10(second[rows].std(axis=1) / left.std(axis=1)))
            yield Figure(
                f"{name}, {method}: dB removed from the median channel",
                [removed],
                at_least=bound if np.isfinite(bound) else None,
            )
        apart = np.linalg.norm((ours - theirs).std(axis=1)) / np.linalg.norm(
            second[rows].std(axis=1)
        )
        yield Figure(f"{name}: difference between the two, over the input", [apart])


def _calibrated(config: Config, layout: Layout, rate: float, empty_room: Array) -> Cleaner:
    return pipeline(
        config, layout, rate, fit_calibration(chain_spec_for(config, layout, rate), empty_room)
    )
