"""A daemon, the bridge, and mne-lsl at both of its ends. Prints what it saw, as JSON.

LSL listens on every interface whatever its settings, so this runs only in a network namespace that
holds nothing but loopback.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from xml.etree.ElementTree import fromstring

import numpy as np
import psutil
import pytest

from opmd.clients import Subscriber
from support.commands import OPMD, wait_for
from support.daemon import daemon

PRIVATELY = [
    *("unshare", "--map-root-user", "--net"),
    *("sh", "-c", 'ip link set lo up && exec "$@"', "sh"),
]
"""Put before a command, this runs it in a network namespace that holds only loopback."""
SCOPE = """[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
SessionID = opmd-test
[log]
level = -2
"""


def run_privately(*arguments):
    """Run Python in the folder of the tests, with only loopback, and return what it printed."""
    if not shutil.which("unshare") or subprocess.run([*PRIVATELY, "true"]).returncode:
        pytest.skip("LSL listens on every interface, and no network namespace can be made here")
    command = [*PRIVATELY, sys.executable, *arguments]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done.stdout


def confine(folder):
    """Before LSL is imported: make sure of the namespace, and keep discovery on this machine."""
    assert [name for name, state in psutil.net_if_stats().items() if state.isup] == ["lo"]
    scope = Path(folder) / "lsl_api.cfg"
    scope.write_text(SCOPE, encoding="utf-8")
    os.environ["LSLAPICFG"] = str(scope)


def observe(running):
    from mne_lsl import lsl

    def inlet_of(name):
        inlet = lsl.StreamInlet(wait_for(lambda: lsl.resolve_streams(1.0, name=name))[0])
        inlet.open_stream(60)
        return inlet

    data, events = inlet_of("opmd-raw"), inlet_of("opmd-raw-events")
    info = data.get_sinfo().get_channel_info()
    seen = {"names": info.ch_names, "types": info.get_channel_types(), "rate": info["sfreq"]}
    seen["units"] = data.get_sinfo().get_channel_units()
    seen["locs"] = [channel["loc"].tolist() for channel in info["chs"]]
    seen["coils"] = [int(channel["coil_type"]) for channel in info["chs"]]
    node = fromstring(data.get_sinfo().as_xml).find("desc/channels/channel")
    seen["xdf"] = {
        tag: [float(node.findtext(f"{tag}/{axis}")) for axis in "XYZ"]
        for tag in ("location", "orientation")
    }
    seen["described"] = running.request("describe")["streams"]["raw"]["channels"]

    with Subscriber("raw", running.address) as subscriber:
        blocks = [subscriber.read() for _ in range(100)]
    wire = np.hstack([block.data for block in blocks]).T
    rows, stamps = [], []

    def arrived():
        chunk, times = data.pull_chunk(0.1)
        rows.extend(chunk.copy())
        stamps.extend(times)
        return any((row == wire[-1]).all() for row in rows)

    wait_for(arrived)
    start = next(at for at, row in enumerate(rows) if (row == wire[0]).all())
    seen["equal"] = np.array_equal(rows[start : start + len(wire)], wire)
    offset_s = np.median([time.time() - lsl.local_clock() for _ in range(21)])
    first = blocks[0].first
    seen["clock_error_s"] = max(
        abs(stamps[start + block.first - first] + offset_s - block.time / 1e9) for block in blocks
    )

    def markers():
        return running.request("events", kind="marker")["events"]

    # The second stimulus program starts after the first has ended. Both send a time in the past.
    seen["sent"] = []
    for kind, value, at in (("string", ["oddball é"], 50), ("int32", np.array([7]), 120)):
        # The last one stays: an outlet that closes may send a sample of zeros.
        outlet = None
        outlet = lsl.StreamOutlet(lsl.StreamInfo("stim's", "Markers", 1, 0, kind, kind))
        assert outlet.wait_for_consumers(60)
        outlet.push_sample(value, stamps[start + at])
        seen["sent"].append({"sample": first + at, "stamp": stamps[start + at]})
        wait_for(lambda: len(markers()) == len(seen["sent"]))
    seen["markers"] = markers()

    seen["events"] = {}

    def all_kinds():
        labels, times = events.pull_chunk(0.1)
        seen["events"] |= {label: stamp for (label,), stamp in zip(labels, times, strict=True)}
        return {"7", "trigger/TRIG/1"} <= seen["events"].keys()

    wait_for(all_kinds)
    return seen


def main():
    confine(sys.argv[1])
    with daemon("--simulate", "paper", "--stages", "filter") as running:
        options = ["--stream", "raw", "--markers", "stim's", "--address", running.address]
        with subprocess.Popen([OPMD, "lsl", *options]) as bridge:
            try:
                seen = observe(running)
            finally:
                bridge.terminate()
    print(json.dumps({**seen, "status": bridge.returncode}))


if __name__ == "__main__":
    main()
