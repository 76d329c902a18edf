"""How fast and how cheaply the daemon and the commands deliver. Needs a checkout.

    python benchmarks/delivery.py                      every trial at full length, about 45 minutes
    python benchmarks/delivery.py delay --seconds 20   one trial, shorter

Run it on a quiet machine. Candidates take turns, so that each meets the same conditions.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import msgpack
import numpy as np
import psutil
import zmq

from opmd.core.address import Address
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.formats.store.calibration import save_calibration
from opmd.formats.tables.events import read_events

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.commands import OPMD, opmd, wait_for
from support.daemon import Daemon, daemon, free_address

RIG_192 = "triaxial:64"
TURN_S = 2.0
SCRATCH = tempfile.TemporaryDirectory()
MNE_SCRIPT = """
import sys, mne
raw = mne.io.read_raw_fif(sys.argv[1], preload=True, verbose="error")
raw.filter(1, None, verbose="error").notch_filter([60, 120, 180], verbose="error")
raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, verbose="error"), verbose="error")
raw.apply_proj(verbose="error").save(sys.argv[2], overwrite=True, verbose="error")
"""


@cache
def calibration_file(rig: str, worn: bool = False) -> Path:
    simulation = Simulation(SimulatorSettings(rig=rig, worn=worn).empty_room())
    data = simulation.next(round(30 * simulation.rate)).data
    path = Path(SCRATCH.name, f"{rig.replace(':', '-')}-{worn}.npz")
    save_calibration(path, fit_calibration(ChainSpec(simulation.layout, simulation.rate), data))
    return path


@contextmanager
def serving(rig: str, worn: bool = False) -> Generator[Daemon]:
    """A calibrated daemon, in a room with two new lines so that the learner has work."""
    options = ("--calibration", calibration_file(rig, worn), "--set", "simulate.lines=17,41")
    options += ("--set", "simulate.worn=true") * worn
    with daemon("--simulate", rig, *options) as served:
        wait_for(lambda: served.request("status")["streams"]["clean"]["stop"] > 5000, timeout=300)
        yield served


def family(pid: int) -> list[psutil.Process]:
    return [parent := psutil.Process(pid), *parent.children(recursive=True)]


def cpu_s(processes: Sequence[psutil.Process]) -> np.ndarray:
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


def resident_mb(processes: Sequence[psutil.Process]) -> float:
    return sum(process.memory_info().rss for process in processes) / 1e6


def ratio(value: float, limit: float, aim: float | None = None) -> str:
    verdict = "met" if value <= limit else "MISSED"
    return f"{value:.2f}x (at most {limit:g}: {verdict}{f'; aim {aim:g}' if aim else ''})"


def bare_publisher(address: Address, channels: int) -> None:
    """The same three frames every 10 ms, from a process that does nothing else."""
    socket = zmq.Context().socket(zmq.PUB)
    address.bind(socket)
    samples, packer = np.zeros((10, channels), np.float32), msgpack.Packer()
    while True:
        time.sleep(0.01 - time.time() % 0.01)
        header = packer.pack({"acquired": time.time_ns()})
        socket.send_multipart([b"raw", header, samples.tobytes()])


def idle_subscribers(address: Address, count: int) -> None:
    poller, context = zmq.Poller(), zmq.Context()
    for _ in range(count):
        socket = context.socket(zmq.SUB)
        socket.subscribe(b"fast")
        address.connect(socket)
        poller.register(socket, zmq.POLLIN)
    while True:
        for socket, _ in poller.poll():
            socket.recv_multipart()


@contextmanager
def beside(target: Callable[..., None], *arguments: Any) -> Generator[psutil.Process]:
    process = multiprocessing.get_context("spawn").Process(target=target, args=arguments)
    process.start()
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


@contextmanager
def suspended(processes: Sequence[psutil.Process]) -> Generator[None]:
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            process.resume()


def listen(address: Address, topic: str, seconds: float) -> list[float]:
    """Microseconds from the hand-over of each block to its arrival in this process."""
    with closing(zmq.Context.instance().socket(zmq.SUB)) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.subscribe(topic)
        address.connect(socket)
        socket.recv_multipart()
        delays, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            header = socket.recv_multipart()[1]
            delays.append((time.time_ns() - msgpack.unpackb(header)["acquired"]) / 1e3)
    return delays


def spread(delays: Sequence[float]) -> str:
    return "median {:.0f} us, 99th percentile {:.0f} us".format(*np.percentile(delays, [50, 99]))


def delay(seconds: float = 120) -> Iterator[str]:
    """From the hand-over to a subscriber in another process: 192 channels, blocks of 10 ms."""
    bare = Address.parse(free_address())
    found: dict[str, list[float]] = {"bare hop": [], "raw": [], "fast": [], "fast alone": []}
    with serving(RIG_192) as served, beside(bare_publisher, bare, 193) as publisher:
        data, processes = served.control.address.data, family(served.process.pid)
        for _ in range(max(1, round(seconds / TURN_S / 4))):
            found["bare hop"] += listen(bare, "raw", TURN_S)
            with suspended([publisher]):
                found["raw"] += listen(data, "raw", TURN_S)
                found["fast"] += listen(data, "fast", TURN_S)
                with suspended(processes[1:]):
                    found["fast alone"] += listen(data, "fast", TURN_S)
            wait_for(lambda: served.request("status")["learner"]["behind_s"] < 0.3)
    yield from (f"{name}: {spread(delays)}" for name, delays in found.items())
    hop, raw, fast, _ = map(np.median, found.values())
    yield f"raw against the bare hop: {ratio(raw / hop, 1.5, 1.1)}"
    yield f"fast against raw: {ratio(fast / raw, 2, 1.3)}"
    tails = [np.percentile(found[name], 99) for name in ("fast", "fast alone")]
    yield f"99th percentile with and without learner and windows: {ratio(tails[0] / tails[1], 2)}"


def subscribers(seconds: float = 90) -> Iterator[str]:
    """1 to 30 subscribers of `fast` at 192 channels. All but one share a process."""
    with serving(RIG_192) as served:
        data, main = served.control.address.data, family(served.process.pid)[:1]
        for count in (1, 10, 30):
            with beside(idle_subscribers, data, count - 1) if count > 1 else ExitStack():
                wait_for(lambda n=count: served.request("status")["subscribers"] == n - 1)
                before = cpu_s(main)
                delays = listen(data, "fast", seconds / 3)
                load = (cpu_s(main) - before).sum() / (seconds / 3)
                memory = resident_mb(main)
            yield f"{count:2}: {spread(delays)}; main process {load:.1%} of a core, {memory:.0f} MB"


def cost(seconds: float = 600) -> Iterator[str]:
    """All the daemon's processes on `wholehead`, the simulator included."""
    with serving("wholehead") as served:
        processes = family(served.process.pid)
        before, memory = cpu_s(processes), []
        for _ in range(4):
            listen(served.control.address.data, "clean", seconds / 4)
            memory.append(resident_mb(processes))
        loads, status = (cpu_s(processes) - before) / seconds, served.request("status")
    parts = " + ".join(f"{load:.1%}" for load in loads if load)
    verdict = "met" if loads.sum() < 0.25 else "MISSED"
    yield f"{loads.sum():.1%} of a core ({parts}); under 25%: {verdict}"
    yield "resident MB after each quarter: " + ", ".join(f"{size:.0f}" for size in memory)
    yield f"gaps: {status['gaps']}; models: {status['learner']}"


def capacity(seconds: float = 600, sensors: Sequence[int] = (128, 342)) -> Iterator[str]:
    """Both streams, the learner and a recorder. The target is 384 channels, the aim 1,024."""
    for count in sensors:
        with serving(f"triaxial:{count}") as served, tempfile.TemporaryDirectory() as folder:
            command = [OPMD, "record", "-o", folder, "--address", served.address]
            processes, late_s = family(served.process.pid), []
            before, began = cpu_s(processes), time.monotonic()
            with subprocess.Popen(
                [*command, "--seconds", str(seconds)],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            ) as recorder:
                while recorder.poll() is None:
                    now = served.request("status")
                    late_s.append(now["uptime_s"] - now["streams"]["clean"]["stop"] / now["rate"])
                    time.sleep(1)
            load = (cpu_s(processes) - before).sum() / (time.monotonic() - began)
            status = served.request("status")
            gaps = count_gaps(Path(folder), status)
            kept_up = not (gaps or recorder.returncode or status["behind"]) and late_s[-1] < 3
            yield (
                f"{3 * count} channels: {'held' if kept_up else 'NOT HELD'}; {gaps} gaps; "
                f"clean up to {max(late_s):.1f} s late; models: {status['learner']}; "
                f"{load:.0%} of a core; {resident_mb(processes):.0f} MB"
            )


def worn(seconds: float = 600) -> Iterator[str]:
    """A worn `wholehead` with both streams and a recorder: its gaps, late models and delay."""
    found: dict[str, list[float]] = {"raw": [], "fast": []}
    with serving("wholehead", worn=True) as served, tempfile.TemporaryDirectory() as folder:
        command = [OPMD, "record", "-o", folder, "--address", served.address, "--seconds", seconds]
        processes = family(served.process.pid)
        before, began = cpu_s(processes), time.monotonic()
        with subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL) as recorder:
            while recorder.poll() is None:
                for stream, delays in found.items():
                    delays += listen(served.control.address.data, stream, TURN_S)
        load = (cpu_s(processes) - before).sum() / (time.monotonic() - began)
        status, memory = served.request("status"), resident_mb(processes)
        gaps = count_gaps(Path(folder), status)
    models = status["learner"]
    held = not (gaps or recorder.returncode or models["late"]) and models["models"]
    verdict = "met" if held else "MISSED"
    yield f"{gaps} gaps; {models['late']} of {models['models']} models late: {verdict}"
    yield from (f"{name}: {spread(delays)}" for name, delays in found.items())
    yield f"fast against raw: {ratio(np.median(found['fast']) / np.median(found['raw']), 2)}"
    yield f"{load:.0%} of a core; {memory:.0f} MB"


def count_gaps(folder: Path, status: dict[str, Any]) -> int:
    """The gaps in the run that was recorded there, and the samples that `fast` has lost."""
    events = read_events(folder / "run-01_events.tsv")
    return sum(event.kind == "gap" for event in events) + status["streams"]["fast"]["lost"]


def whole_process(*command: Any) -> tuple[float, float]:
    """Seconds, and the most MB that were seen resident."""
    began, peak = time.perf_counter(), 0.0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        while process.poll() is None:
            peak = max(peak, resident_mb([process]))
            time.sleep(0.005)
        assert not process.returncode, process.stderr.read().decode()
    return time.perf_counter() - began, peak


def in_turns(turns: int, *commands: Sequence[Any]) -> np.ndarray:
    """(commands, 2): the medians of `whole_process`."""
    return np.median([[whole_process(*each) for each in commands] for _ in range(turns)], axis=0)


def clean(seconds: float = 60) -> Iterator[str]:
    """`opmd clean` on `wholehead` as a whole process, FIF to FIF."""
    output = Path(SCRATCH.name, "out_raw.fif")

    def cleaning(length_s: float) -> list[Any]:
        path = Path(SCRATCH.name, f"{length_s:g}_raw.fif")
        opmd("simulate", "wholehead", "-o", path, "--seconds", length_s)
        return [
            OPMD,
            "clean",
            path,
            "-o",
            output,
            "--calibration",
            calibration_file("wholehead"),
            "--overwrite",
        ]

    command = cleaning(seconds)
    ours, theirs = in_turns(5, command, [sys.executable, "-c", MNE_SCRIPT, command[2], output])
    yield "opmd {:.2f} s, {:.0f} MB; MNE {:.2f} s, {:.0f} MB".format(*ours, *theirs)
    yield f"against the MNE script: {ratio(ours[0] / theirs[0], 2, 1)}"
    longer = whole_process(*cleaning(10 * seconds))
    yield f"ten times as long: {longer[0]:.1f} s ({longer[0] / ours[0]:.1f}x), {longer[1]:.0f} MB"


def start(seconds: float = 15) -> Iterator[str]:
    """Start-up, against importing NumPy and pyzmq."""
    began = time.perf_counter()
    with daemon("--simulate", "card32") as served:
        yield f"opmd serve answers after {time.perf_counter() - began:.1f} s"
        base, status, imported = in_turns(
            max(3, round(seconds)),
            [sys.executable, "-c", "import numpy, zmq"],
            [OPMD, "status", "--address", served.address],
            [sys.executable, "-c", "from opmd.clients import Subscriber"],
        )[:, 0]
    yield f"NumPy and pyzmq: {1e3 * base:.0f} ms"
    yield f"opmd status: {ratio(status / base, 2)}"
    yield f"importing Subscriber: {ratio(imported / base, 2)}"


TRIALS = {
    trial.__name__: trial for trial in (delay, subscribers, start, clean, cost, worn, capacity)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=", ".join(TRIALS))
    parser.add_argument("--seconds", type=float, help="the length of each trial")
    parser.add_argument("--sensors", type=int, nargs="+", help="triaxial sensors, for capacity")
    arguments = parser.parse_args()
    if unknown := {*arguments.trials} - {*TRIALS}:
        parser.error(f"there is no trial {unknown.pop()}")
    with SCRATCH:
        for name in arguments.trials or TRIALS:
            sensors = arguments.sensors if name == "capacity" else None
            options = {"seconds": arguments.seconds, "sensors": sensors}
            print(f"\n{name}: {TRIALS[name].__doc__}", flush=True)
            for line in TRIALS[name](**{key: value for key, value in options.items() if value}):
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
