"""The figure that each stage beside the default chain has to show."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
from common import Experiment, Figure, Pipeline

from opmd.core.block import Array, Block
from opmd.core.changes import Calibration
from opmd.core.errors import ConfigError
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp import metrics
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.numerics.spectra import amplitude_spectrum
from opmd.formats.mne.info import to_info
from opmd.formats.readers import open_recording
from opmd.offline.scoring import Cleaner
from opmd.pipeline.config.schema import chain_spec_for, load_config
from opmd.pipeline.runner import Runner

Claim = Callable[[range, float], Iterator[Figure]]
_SHIFTS = 3
norm = np.linalg.norm


def chain(
    experiment: Experiment,
    stages: str | None,
    options: str = "",
    calibration: Calibration | None = None,
    stream: Any = "clean",
) -> tuple[Cleaner, float]:
    """The pipeline with these settings, and its delay in seconds."""
    config = load_config(stages=stages, sets=options.split())
    delay = Chain(
        chain_spec_for(config, experiment.layout, experiment.rate), stream, calibration
    ).delay
    return Pipeline(
        config, experiment.layout, experiment.rate, calibration, stream
    ), delay / experiment.rate


def time_shift_regression(experiment: Experiment) -> Cleaner:
    """meegkit's, which fits on the very data that it cleans."""
    from meegkit.tspca import tsr

    if not len(references := experiment.layout.rows("reference")):
        raise ConfigError("The rig has no references.")

    def clean(data: Array) -> Array:
        result = experiment.filtered(data)
        # It only delays the references, so they are advanced first.
        early = np.pad(result[references, _SHIFTS:], ((0, 0), (0, _SHIFTS)), mode="edge")
        fields = result[experiment.primaries].T * 1e12
        result[experiment.primaries] = (
            tsr(fields, early.T * 1e12, np.arange(2 * _SHIFTS + 1))[0].T / 1e12
        )
        return result

    return clean


def _over_rooms(
    measure: Callable[[Experiment], dict[str, float]], rooms: range, seconds: float, **settings: Any
) -> dict[str, list[float]]:
    found = defaultdict(list)
    for room in rooms:
        for name, value in measure(
            Experiment(SimulatorSettings(room=room, **settings), seconds)
        ).items():
            found[name].append(value)
    return found


def _db(before: Array, after: Array, rate: float, band_hz: metrics.Band) -> float:
    return 20 * np.log10(metrics.shielding_factor(before, after, rate, band_hz))


def agreement(rooms: range, seconds: float) -> Iterator[Figure]:
    def measure(experiment: Experiment) -> dict[str, float]:
        data, rows = experiment.parts.data, experiment.primaries
        info = to_info(experiment.layout, experiment.rate)
        raw, empty_room = (mne.io.RawArray(x.copy(), info) for x in (data, experiment.empty))
        hfc = mne.preprocessing.compute_proj_hfc(info, 2, accuracy="point")
        ssp = mne.compute_proj_raw(empty_room, duration=None, n_mag=5)
        sss = {"origin": experiment.simulation.origin_m, "coord_frame": "meg"}
        theirs = {
            ("hfc", "hfc.order=2"): raw.copy().add_proj(hfc).apply_proj(),
            ("ssp", "ssp.rank=5"): raw.copy().add_proj(ssp).apply_proj(),
            ("sss", ""): mne.preprocessing.maxwell_filter(raw, **sss),
            ("sss", "sss.window_s=5"): mne.preprocessing.maxwell_filter(raw, st_duration=5, **sss),
        }
        calibration = experiment.calibration(load_config(stages="ssp"))
        return {
            " ".join(key): norm(
                (chain(experiment, *key, calibration)[0](data) - other.get_data())[rows]
            )
            / norm(data[rows])
            for key, other in theirs.items()
        }

    with mne.use_log_level("error"):
        found = _over_rooms(measure, rooms, min(seconds, 20), rig="triaxial:64")
    for name, values in found.items():
        # SSS is about a fitted origin, and MNE's about the true one.
        # MNE's temporal windows overlap by a half and ours by three quarters.
        bound = {"sss ": 1e-4, "sss sss.window_s=5": 1e-2}.get(name, 1e-5)
        yield Figure(f"{name.strip()}: difference from MNE, over the input", values, bound)


def real(rooms: range, seconds: float) -> Iterator[Figure]:
    from scipy.io import loadmat

    if not (folder := os.environ.get("OPMD_TEST_DATA")):
        print("Real recordings are left out: OPMD_TEST_DATA is not set.", file=sys.stderr)
        return

    def cleaned(name: str, stages: str, option: str) -> tuple[Any, Array, Array]:
        with open_recording(Path(folder, name)) as recording:
            data = recording.read(recording.first, recording.samples)
        spec = chain_spec_for(
            load_config(None, stages, option.split()), recording.layout, recording.rate
        )
        calibration = fit_calibration(spec, data[:, : data.shape[1] // 2])
        return recording, data, Chain(spec, "clean", calibration).process(Block(data, 0))[0].data

    recording, _, ours = cleaned("fil-hfc/hfc1_meg.bin", "hfc", "hfc.order=2")
    theirs = loadmat(Path(folder, "fil-hfc/hfc2.mat"), simplify_cells=True)["data"]
    rows = [recording.layout.index(name) for name in theirs["label"]]
    placed = recording.layout.placed[rows]
    worst = np.abs(ours[rows] * 1e15 - theirs["trial"])[placed].max()
    yield Figure("hfc, order 2: largest difference from the FIL's own, fT", [worst], 0.1)
    recording, data, ours = cleaned("cerca/cerca_raw.fif", "ssp", "ssp.rank=2 ssp.band_hz=30,100")
    halves = (x[recording.layout.rows("primary"), data.shape[1] // 2 :] for x in (data, ours))
    down = 20 * np.log10(metrics.line_shielding(*halves, recording.rate, (49, 51)))
    yield Figure(
        "ssp, rank 2 from 30-100 Hz, Cerca empty room: dB down at 50 Hz", [down], at_least=27
    )


def gradiometer(rooms: range, seconds: float) -> Iterator[Figure]:
    def drifting(experiment: Experiment) -> dict[str, float]:
        fixed, windowed = (
            experiment.score(
                chain(experiment, "filter,gradiometer", options, experiment.calibration())[0]
            )
            for options in ("", "gradiometer.window_s=10")
        )
        return {"ratio": windowed.error / fixed.error, "distortion": windowed.distortion}

    def shifts(experiment: Experiment) -> dict[str, float]:
        options = f"gradiometer.shifts={_SHIFTS}"
        same = fit_calibration(
            chain_spec_for(load_config(), experiment.layout, experiment.rate), experiment.parts.data
        )
        theirs, found = experiment.score(time_shift_regression(experiment)), {}
        for name, calibration in (
            ("the same data", same),
            ("the empty room", experiment.calibration()),
        ):
            ours = experiment.score(
                chain(experiment, "filter,gradiometer", options, calibration)[0]
            )
            found[f"{name}: error"] = round(ours.error / theirs.error, 3)
            found[f"{name}: distortion"] = round(ours.distortion / theirs.distortion, 3)
        return found

    found = _over_rooms(drifting, rooms, seconds, rig="card32", coupling_drift=0.1)
    yield Figure("gradiometer, gains drift 10%: error of windows over fixed", found["ratio"], 1)
    yield Figure("gradiometer, gains drift 10%: distortion of windows", found["distortion"])
    for name, values in _over_rooms(shifts, rooms, seconds, rig="card32").items():
        bound = 1 if "same" in name else None
        yield Figure(f"gradiometer, shifts fitted on {name} over tsr's", values, bound)


def lines(rooms: range, seconds: float) -> Iterator[Figure]:
    def measure(experiment: Experiment) -> dict[str, float]:
        mains, rate, found = experiment.settings.mains_hz, experiment.rate, {}
        named = chain(experiment, "filter,lines", f"lines.frequencies_hz={mains}")[0]
        detected = chain(experiment, "filter,lines")[0]
        for name, cleaner in (("named", named), ("detected", detected)):
            hz, level = amplitude_spectrum(
                experiment.scored(cleaner(experiment.parts.data)), rate, 2
            )
            level, off = norm(level, axis=0), np.abs(hz - mains)
            found[name] = 20 * np.log10(
                level[off <= 1].max() / level[(off > 1) & (off <= 2)].mean()
            )
        step, at = (
            np.zeros_like(experiment.parts.data),
            (experiment.settled + experiment.parts.data.shape[1]) // 2,
        )
        step[experiment.layout.field_rows, at:] = 2e-11
        quiet, plain = experiment.parts.brain + experiment.parts.noise, experiment.filtered(step)
        notch = chain(experiment, "filter", f"filter.notch_hz={mains}")[0]
        ringing = [
            norm(experiment.scored(f(quiet + step) - f(quiet) - plain)) for f in (named, notch)
        ]
        return found | {"ringing": ringing[0] / ringing[1]}

    found = _over_rooms(measure, rooms, seconds, rig="card32")
    for name in ("named", "detected"):
        yield Figure(f"lines, {name}: dB of the mains above its neighbours", found[name], 3)
    yield Figure("lines: ringing after a 20 pT step, over a notch's", found["ringing"], 1)


def motion(rooms: range, seconds: float) -> Iterator[Figure]:
    def measure(experiment: Experiment) -> dict[str, float]:
        still = Simulation(experiment.settings.model_copy(update={"movement": False}))
        data, fields = experiment.parts.data, experiment.layout.field_rows
        calm = data.copy()
        calm[fields] -= still.next(data.shape[1]).interference[fields]

        def down(x: Array, y: Array) -> float:
            return _db(
                experiment.scored(experiment.filtered(x)),
                experiment.scored(y),
                experiment.rate,
                (0, 2),
            )

        alone, behind = (
            chain(experiment, s, "hfc.order=2")[0] for s in ("filter,motion", "filter,hfc,motion")
        )
        both, default = (
            experiment.pipeline(load_config(stages=s))
            for s in ("filter,motion,gradiometer,fsssc", None)
        )
        return {
            "alone": down(data, alone(data)),
            "a still head": down(data, experiment.filtered(data - calm + experiment.parts.brain)),
            "with the room's own fields left out": down(calm, alone(calm)),
            "behind hfc of order 2": down(data, behind(data)),
            "before the default chain": down(data, both(data)),
            "absent from the default chain": down(data, default(data)),
            "distortion": experiment.score(alone).distortion,
        }

    found = _over_rooms(measure, rooms, seconds, rig="card32", movement=True)
    yield Figure("motion, alone: dB down below 2 Hz", found.pop("alone"), at_least=30)
    yield Figure("motion, alone: distortion", found.pop("distortion"))
    yield Figure("motion: dB that keeping the head still would give", found.pop("a still head"))
    for name, values in found.items():
        yield Figure(f"motion, {name}: dB down below 2 Hz", values, at_least=30)


def physio(rooms: range, seconds: float) -> Iterator[Figure]:
    """The chain as it stands at the end of the run, on the heart's and the brain's own fields."""

    def measure(experiment: Experiment, method: str) -> dict[str, float]:
        config = load_config(stages="filter,physio", sets=[f"physio.method={method}"])
        runner = Runner(config, experiment.layout, experiment.rate)
        for _ in runner.run([Block(experiment.parts.data, 0)]):
            pass
        rows, samples = experiment.primaries, round(10 * experiment.rate)

        def without(**parts: Any) -> Array:
            other = (
                Simulation(experiment.settings.model_copy(update=parts)).next(samples).interference
            )
            return np.pad(other, ((0, len(experiment.layout) - len(other)), (0, 0)))

        eyeless = without(blinks_per_minute=None)
        heart = eyeless - without(blinks_per_minute=None, heartbeat_bpm=None, ecg=False)
        onsets = np.flatnonzero(
            np.diff(experiment.parts.data[experiment.layout.index("TRIG")]) > 1
        )[:-1]
        lags = np.arange(round(0.05 * experiment.rate), round(0.2 * experiment.rate))
        evoked = experiment.parts.brain[:, onsets[:, None] + lags].mean(axis=1)
        parts = {"heart": heart, "blinks": experiment.parts.interference[:, :samples] - eyeless}
        stage = runner.chain.stages[-1]
        return {
            name: 20 * np.log10(norm(part[rows]) / norm(stage.response(10, part)[rows]))
            for name, part in parts.items()
        } | {"evoked": 100 * norm((stage.response(10, evoked) - evoked)[rows]) / norm(evoked[rows])}

    for rig, bpm, ecg, method in (
        ("wholehead", 70, True, "ssp"),
        ("wholehead", 140, False, "ssp"),
        ("wholehead", 70, False, "ica"),
        ("card32", 140, False, "ssp"),
    ):
        body = {"heartbeat_bpm": bpm, "ecg": ecg, "blinks_per_minute": 15}
        found = _over_rooms(lambda t, m=method: measure(t, m), rooms, seconds, rig=rig, **body)
        label = f"physio, {rig}, {method}, {bpm} bpm{', ECG' * ecg}"
        yield Figure(f"{label}: heart, dB down", found["heart"], at_least=20)
        yield Figure(f"{label}: blinks, dB down", found["blinks"])
        yield Figure(f"{label}: evoked change, %", found["evoked"], 10)


def virtual(rooms: range, seconds: float) -> Iterator[Figure]:
    offset = (0.03, 0.01, 0.05)

    def measure(experiment: Experiment) -> dict[str, float]:
        place = ",".join(map(str, np.add(experiment.simulation.origin_m, offset)))
        # The head's ongoing activity is added, so that the source has rivals.
        head = Simulation(experiment.settings.model_copy(update={"scene": "head"}))
        data = experiment.parts.data + head.next(experiment.parts.data.shape[1]).brain
        truth, found = (
            np.linalg.svd(experiment.truth("brain")[:, : 2**14], full_matrices=False)[0][:, 0],
            {},
        )
        calibration = experiment.calibration()
        for stages in ("gradiometer,fsssc", "hfc"):
            options = f"virtual.places.source=[{place}]"
            ours = chain(experiment, f"filter,{stages},virtual", options, calibration)[0](data)
            found[stages] = abs(
                np.corrcoef(ours[-1, experiment.settled :], truth @ experiment.truth("brain"))[0, 1]
            )
        return found

    source = {"scene": "phantom", "phantom_m": offset, "phantom_nam": 30}
    for name, values in _over_rooms(measure, rooms, seconds, rig="wholehead", **source).items():
        yield Figure(f"virtual, behind {name}: correlation with 30 nAm", values, at_least=0.9)


CLAIMS: dict[str, Claim] = {
    claim.__name__: claim
    for claim in (agreement, real, gradiometer, lines, motion, physio, virtual)
}
