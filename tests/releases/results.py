"""What the installed opmd makes of a release's recordings, as plain values and arrays."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np

from opmd.daemon import chain_forward
from opmd.formats.readers import open_recording
from support.commands import opmd

RECORDINGS = {
    "raw": "run-01_raw_meg.bin",
    "clean": "run-01_clean_meg.bin",
    "fast": "run-01_fast_meg.bin",
    "offline": "offline_meg.bin",
}
CLEANED = ("clean", "fast", "offline")

# The mains, the line that only the live models know, and frequencies on and between bins.
_GAINS = {
    f"{hz} Hz at {s} s": {"band_hz": (hz, hz), "start_s": s, "stop_s": s}
    for hz in (3, 11, 23.3, 41, 60, 120)
    for s in (0, 3, 5, 7.5)
} | {"8-13 Hz from 2 to 7 s": {"band_hz": (8, 13), "start_s": 2, "stop_s": 7}, "the defaults": {}}


def reading(path):
    with open_recording(path) as recording:
        data = recording.read(recording.first, recording.samples)
        layout = recording.layout
        return {
            "rate": recording.rate,
            "first": recording.first,
            "samples": recording.samples,
            "read": _digest(data),
            "blocks": _digest(np.hstack([block.data for block in recording.blocks(333)])),
            "events": [[e.sample, e.kind, dict(e.fields)] for e in recording.events],
            "channels": [
                [c.name, c.kind, c.unit, c.position, c.orientation, c.limit]
                for c in layout.channels
            ],
            "fiducials": dict(layout.fiducials),
            "device_to_head": layout.device_to_head,
        }


def _digest(data):
    return hashlib.sha256(np.ascontiguousarray(data, "<f4").tobytes()).hexdigest()


def exports(release, folder):
    """By recording, the FIF file that `opmd export` makes, as MNE reads it."""

    def export(name):
        opmd("export", release / RECORDINGS[name], "-o", output := folder / f"{name}_raw.fif")
        return output

    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(export, RECORDINGS))
    raws = (mne.io.read_raw_fif(output, preload=True, verbose="error") for output in outputs)
    return dict(zip(RECORDINGS, raws, strict=True))


def description(raw):
    info = raw.info
    notes = raw.annotations
    return {
        "date": info["meas_date"].isoformat(),
        "rate": info["sfreq"],
        "first": int(raw.first_samp),
        "samples": int(raw.n_times),
        "band": [info["highpass"], info["lowpass"], info["line_freq"]],
        "bads": info["bads"],
        "channels": {
            c["ch_name"]: [int(c[key]) for key in ("kind", "coil_type", "unit", "coord_frame")]
            for c in info["chs"]
        },
        "order": raw.ch_names,
        "places": {c["ch_name"]: np.nan_to_num(c["loc"], nan=-9).tolist() for c in info["chs"]},
        "device_to_head": info["dev_head_t"]["trans"].tolist(),
        "digitised": [[int(p["kind"]), int(p["ident"]), p["r"].tolist()] for p in info["dig"]],
        # In samples, which FIF's single precision leaves exact.
        "annotations": sorted(
            [round(onset * raw.info["sfreq"]), round(length * raw.info["sfreq"]), text]
            for onset, length, text in zip(
                notes.onset, notes.duration, map(str, notes.description), strict=True
            )
        ),
        "projectors": [[p["desc"], bool(p["active"])] for p in info["projs"]],
        "projection": _projection(info).tolist(),
    }


def _projection(info):
    """What the projectors remove. Their signs and basis are the linear algebra library's choice."""
    vectors = np.zeros((0, len(info.ch_names)))
    for projector in info["projs"]:
        data = projector["data"]
        rows = np.zeros((data["nrow"], len(info.ch_names)))
        rows[:, [info.ch_names.index(name) for name in data["col_names"]]] = data["data"]
        vectors = np.vstack([vectors, rows])
    return np.linalg.pinv(vectors, 1e-5) @ vectors if len(vectors) else vectors


def gains(path, info):
    """By case, the rank and the gain of three dipoles, over the largest gain with no chain."""
    places = np.array([[0.0, 0.01, 0.04], [0.02, -0.01, 0.03], [-0.025, 0.015, 0.02]])
    with mne.use_log_level("error"):
        space = mne.setup_volume_source_space(pos={"rr": places, "nn": np.eye(3)})
        sphere = mne.make_sphere_model((0.0, 0.0, 0.0), None)
        forward = mne.make_forward_solution(info, None, space, sphere, eeg=False, ignore_ref=True)
        scale = abs(forward["sol"]["data"]).max()
        for case, arguments in _GAINS.items():
            chained, rank = chain_forward(forward, path, **arguments)
            yield case, rank["mag"], chained["sol"]["data"] / scale
