"""Pin the installed release in a new folder, which the tests then find by themselves.

Run it in `tests`, with the Python of a plain install: `python -m releases.pin version2`.
A folder that has been committed is never made again.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from releases import results, surface

from support.commands import OPMD, opmd, wait_for
from support.daemon import daemon

_CONFIG = """
[simulate]
rig = "paper"
lines = [{hz = 41, pt = 30, start_s = 22}]
[head]
nasion_m = [0.004, 0.07, -0.003]
lpa_m = [-0.065, 0.002, 0.001]
rpa_m = [0.065, -0.004, 0.006]
"""


def record():
    """Write into `run`: 8 s of every stream, and the same cleaned again with projections."""
    Path("opmd.toml").write_text(_CONFIG)
    with daemon("--config", "opmd.toml") as running:
        at = ("--address", running.address)
        opmd("calibrate", "-o", "room.npz", "--seconds", 20, *at)
        wait_for(lambda: running.request("events", kind="model")["events"][1:])
        streams = ("--stream=raw", "--stream=clean", "--stream=fast")
        with subprocess.Popen([OPMD, "record", "-o", "run", "--seconds=8", *streams, *at]) as job:
            sidecar = Path("run/run-01_raw_meg.json")
            first = json.loads(wait_for(lambda: sidecar.exists() and sidecar.read_text()))
            for seconds, op, fields in [
                (2, "mark", {"text": "=eyes closed"}),
                (5.5, "set_bad", {"channel": "S03-Z"}),
            ]:
                due = first["FirstSample"] + seconds * first["SamplingFrequency"]
                wait_for(lambda due=due: running.request("status")["sample"] >= due)
                running.request(op, **fields)
        assert job.returncode == 0
    with chdir("run"):
        opmd(
            *("clean", results.RECORDINGS["raw"], "-o", results.RECORDINGS["offline"]),
            "--follow",  # With --calibration, the stored chain would hold an absolute path.
            *("--stages", "filter,hfc,ssp,fsssc", "--set", "ssp.rank=1"),
        )


def pin(release):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        record()
        shutil.copytree("run", release)
        expected, gains = {}, {}
        for name, raw in results.exports(release, Path(folder)).items():
            file = results.RECORDINGS[name]
            expected[name] = {"read": results.reading(release / file)}
            expected[name]["export"] = results.description(raw)
            if name in results.CLEANED:
                for case, rank, gain in results.gains(release / file, raw.info):
                    expected[name].setdefault("rank", {})[case] = rank
                    gains[f"{name}, {case}"] = gain
    np.savez_compressed(release / "gains.npz", **gains)
    facts = {area: sorted(found) for area, found in surface.take(release).items()}
    for name, value, indent in [("expected", expected, None), ("surface", facts, 1)]:
        text = json.dumps(value, indent=indent) + "\n"
        (release / f"{name}.json").write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    pin(Path(__file__).resolve().with_name(sys.argv[1]))
