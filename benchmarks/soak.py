"""Try to lose samples, with real processes. Needs a checkout and POSIX signals.

    python benchmarks/soak.py                    every trial at full length, about an hour
    python benchmarks/soak.py crowd --length 60  one trial, shorter
    python benchmarks/soak.py accidents --seed 2 another order of the accidents

The exit status is 1 if a trial fails. Trials on real recordings need OPMD_TEST_DATA.
"""

import argparse
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import zmq
from scipy.signal import resample_poly

from opmd.clients import Control, DaemonTimeout, Subscriber
from opmd.core.block import Array, Block
from opmd.core.keys import update_folder
from opmd.core.spans import bad_spans, gaps
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.tables.events import read_events
from opmd.formats.tables.positions import write_positions

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accidents.rounds import soak

from support.commands import OPMD, opmd, wait_for
from support.daemon import Daemon, daemon, free_address
from support.neuro1_system import Neuro1System

FLAT_MB = 10.0
"""The most by which memory may grow between the second and the last quarter of a run."""


class Verdict(NamedTuple):
    """The outcome of one trial."""

    passed: bool | None
    """None if the trial could not run."""
    figures: str


@contextmanager
def recorder(address: str, folder: Path, *options: str) -> Generator[subprocess.Popen]:
    command = [OPMD, "record", "-o", folder, "--address", address, *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def load(path: Path) -> Block:
    """A recorded file, if MNE and our reader both open it and agree."""
    import mne

    from opmd.formats.readers import open_recording

    with open_recording(path) as recording:
        block = Block(recording.read(recording.first, recording.samples), recording.first)
    np.testing.assert_array_equal(mne.io.read_raw_fil(path, verbose="error").get_data(), block.data)
    return block


def collect(subscriber: Subscriber, stop: float) -> Array:
    """The stream from the subscriber's position to at least `stop`."""
    blocks = []
    while subscriber.position < stop:
        blocks.append(next(iter(subscriber)))
    return np.hstack([block.data for block in blocks])


def calibrated(rig: str, folder: Path) -> tuple[object, ...]:
    """The arguments that serve a rig with a calibration of its empty room."""
    empty_room, calibration = folder / "room_meg.bin", folder / "room.npz"
    opmd("simulate", rig, "-o", empty_room, "--scene", "empty", "--seed", 1, "--seconds", 30)
    opmd("calibrate", empty_room, "-o", calibration)
    return "--simulate", rig, "--calibration", calibration


def stall(folder: Path, seconds: float) -> Verdict:
    """A recorder on `wholehead` is suspended; its files must equal what witnesses received."""
    with (
        daemon(*calibrated("wholehead", folder)) as served,
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
    ):
        length = served.request("status")["uptime_s"] + seconds + 15
        witnesses = {s: pool.submit(_witness, served.address, s, length) for s in ("raw", "clean")}
        with recorder(served.address, folder, "--from-start", "--seconds", str(length)) as process:
            wait_for((folder / "run-01_clean_meg.bin").exists)
            process.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            process.send_signal(signal.SIGCONT)
            equal = process.wait(120) == 0
        for stream, witness in witnesses.items():
            stored = load(folder / f"run-01_{stream}_meg.bin")
            equal &= np.array_equal(stored.data, witness.result())
    return Verdict(equal, f"stopped {seconds:g} s; {stored.samples} samples, equal: {equal}")


def _witness(address: str, stream: str, seconds: float) -> Array:
    with Subscriber(stream, address, start=0) as subscriber:
        samples = round(seconds * subscriber.rate)
        return collect(subscriber, samples)[:, :samples]


def kills(folder: Path, count: float) -> Verdict:
    """SIGKILL at random moments. Every other recorder goes on from the one before it."""
    chance, lacks_s, wrong, holes = random.Random(0), [], 0, 0
    covered: dict[str, int] = {}
    with daemon("--simulate", "wholehead") as served, Subscriber("raw", served.address) as raw:
        for kill in range(int(count)):
            resumes = kill % 2
            before = set(folder.iterdir())
            with recorder(served.address, folder, *([] if resumes else ["--no-resume"])) as process:
                if chance.random() < 0.8:  # The others die while they start.
                    wait_for(lambda before=before: set(folder.iterdir()) - before)
                time.sleep(chance.uniform(0, 3))
                published = served.request("status")["streams"]
                process.kill()
            covered = covered if resumes else {}
            for path in set(folder.glob("*_meg.bin")) - before:
                stream, stored = path.name.split("_")[1], load(path)
                history = raw.history.span(stream, len(stored.data), stored.first, stored.stop)
                wrong += not np.array_equal(stored.data, history.data)
                holes += stored.first > covered.get(stream, stored.first)
                covered[stream] = stored.stop
                lacks_s.append((published[stream]["stop"] - stored.stop) / raw.rate)
    figures = f"{len(lacks_s)} files open, {wrong} differ, {holes} holes after a restart"
    passed = not wrong and not holes and max(lacks_s) <= 1
    return Verdict(passed, f"{count:g} kills; {figures}, at most {max(lacks_s):.2f} s lacking")


def restart(folder: Path, seconds: float) -> Verdict:
    """The daemon is killed, started again and stopped; `opmd clean` must repeat both runs."""
    arguments, address = calibrated("card32", folder), free_address()
    with recorder(address, folder, "--from-start") as process:
        for end in (signal.SIGKILL, signal.SIGTERM):
            with daemon(*arguments, address=address) as served:
                time.sleep(seconds)
                served.process.send_signal(end)
                served.process.wait(60)
        passed, figures = process.wait(120) == 0, []
    for run in ("run-01", "run-02"):
        raw, live = (folder / f"{run}_{stream}_meg.bin" for stream in ("raw", "clean"))
        again = folder / f"again-{run}_meg.bin"
        opmd("clean", raw, "-o", again, "--follow")
        streamed, repeated = load(live), load(again)
        # What a killed daemon had not cleaned yet is a gap at the end.
        lost = gaps(read_events(folder / f"{run}_events.tsv"))
        real = lost[0][0] if lost else streamed.stop
        equal = np.array_equal(streamed.data[:, :real], repeated.data[:, :real])
        passed &= equal and streamed.first == 0 and (run == "run-01" or not lost)
        figures.append(f"{run}: {real} of {streamed.stop} samples cleaned, repeated: {equal}")
    return Verdict(bool(passed), "; ".join(figures))


def faults(folder: Path, seconds: float) -> Verdict:
    """On `card32`, 50 ms of NaN on one channel and a rail on another, against the healthy run."""
    arguments, at = calibrated("card32", folder), seconds / 3
    nan = f'{{channel="S03-Z", kind="nan", start_s={at}, stop_s={at + 0.05}}}'
    rail = f'{{channel="S08-Y", kind="railed", start_s={at + 1}}}'
    runs = []
    for extra in ((), ("--set", f"simulate.faults=[{nan}, {rail}]")):
        with daemon(*arguments, *extra) as served:
            runs.append({s: _witness(served.address, s, seconds) for s in ("clean", "fast")})
            with Subscriber("raw", served.address) as raw:
                layout, first = raw.layout, round(at * raw.rate)
                masked = {layout.names[row] for row in raw.fetch(first, 2 * first).bad}
    others = [r for r in layout.rows("primary") if layout.names[r] not in masked]
    finite = all(np.isfinite(data).all() for data in runs[1].values())
    growth = {}
    for stream in runs[0]:
        healthy, faulty = (run[stream][others, first:].astype(float).std(axis=1) for run in runs)
        growth[stream] = (faulty / healthy).max()
    sizes = ", ".join(f"{ratio:.2f} on {stream}" for stream, ratio in growth.items())
    passed = finite and masked == {"S03-Z", "S08-Y"} and max(growth.values()) <= 1.3
    return Verdict(passed, f"finite: {finite}; the worst other channel's size grew by {sizes}")


def bench(folder: Path, _: float) -> Verdict:
    """Real QuSpin files are replayed: clipped samples are masked, and healthy files untouched."""
    if not (data := os.environ.get("OPMD_TEST_DATA")):
        return Verdict(None, "OPMD_TEST_DATA is not set")
    passed, figures = True, []
    for name, unit in (("clipped", "pT"), ("first", "pT"), ("second", "pT"), ("tone", "nT")):
        file, address = Path(data, "quspin-bench", f"{name}.csv"), free_address()
        replay = ("--replay", file, "--unit", unit, "--rate", 1000)
        recording = recorder(address, folder / name, "--from-start")
        with recording as process, daemon(*replay, address=address):
            passed &= process.wait(300) == 0
        raw = load(folder / name / "run-01_raw_meg.bin")
        masked = np.zeros(raw.data.shape, bool)
        for span in bad_spans(read_events(folder / name / "run-01_events.tsv"), 0, raw.stop):
            masked["xyz".index(span.channel), span.first : span.stop] = True
        if name == "clipped":
            clipped = raw.data < -391.3e-12  # The rail is at -391.35, with the converter's noise.
            passed &= bool(clipped.any() and masked[clipped].all())
            figures.append(f"{masked[clipped].sum()} of {clipped.sum()} clipped samples masked")
        else:
            passed &= not masked.any()
            figures.append(f"{name}: {masked.sum()} masked")
    return Verdict(passed, ", ".join(figures))


def crowd(folder: Path, seconds: float) -> Verdict:
    """Thirty subscribers that stall, leave and join, and a recorder, on `wholehead`."""
    spawn = multiprocessing.get_context("spawn")
    with (
        daemon(*calibrated("wholehead", folder)) as served,
        recorder(served.address, folder, "--from-start") as process,
        ProcessPoolExecutor(30, spawn) as pool,
    ):
        end = time.time() + seconds
        members = [pool.submit(_member, served.address, seed, end) for seed in range(30)]
        memory = _watch_memory({"serve": served.process, "record": process}, end)
        reports = [member.result() for member in members]
        status = served.request("status")
        process.terminate()
        process.wait(60)
    lost = status["lost"] + sum(report[1] for report in reports)
    channels = status["channels"]
    stored = {
        stream: np.memmap(folder / f"run-01_{stream}_meg.bin", ">f4", "r").reshape(-1, channels)
        for stream in ("raw", "clean")
    }
    segments = [stretch for report in reports for stretch in report[0]]
    wrong = sum(
        zlib.crc32(stored[stream][first:stop].astype("<f4")) != checksum
        for stream, first, stop, checksum in segments
    )
    flat = all(late - early < FLAT_MB for early, late in memory.values())
    sizes = ", ".join(
        f"{name} {early:.0f} to {late:.0f} MB" for name, (early, late) in memory.items()
    )
    stalls = sum(report[2] for report in reports)
    figures = f"{len(segments)} visits, {wrong} unlike the files; {stalls} stalls; {lost} lost"
    return Verdict(not lost and not wrong and flat, f"{seconds:g} s; {figures}; {sizes}")


def _member(
    address: str, seed: int, end: float
) -> tuple[list[tuple[str, int, int, int]], int, int]:
    """Each visit's stream, range and checksum; the samples skipped or repeated; the stalls."""
    chance, stream = random.Random(seed), ("raw", "clean")[seed % 2]
    stalling, visiting = seed % 3 == 1, seed % 3 == 2
    visits, lost, stalls = [], 0, 0
    while (now := time.time()) < end:
        leave = min(end, now + chance.uniform(2, 30)) if visiting else end
        with Subscriber(stream, address, timeout=60) as subscriber:
            first = expected = subscriber.position
            checksum, next_stall = 0, now + chance.uniform(1, 10)
            for block in subscriber:
                lost += abs(block.first - expected)
                expected, checksum = block.stop, zlib.crc32(block.data.T, checksum)
                if block.acquired / 1e9 > leave:
                    break
                if stalling and block.acquired / 1e9 > next_stall:
                    time.sleep(max(0, min(chance.uniform(5, 60), end - time.time())))
                    stalls, next_stall = stalls + 1, time.time() + chance.uniform(5, 30)
        visits.append((stream, first, expected, checksum))
        time.sleep(chance.uniform(0, 5) if visiting else 0)
    return visits, lost, stalls


def _watch_memory(
    processes: dict[str, subprocess.Popen], end: float
) -> dict[str, tuple[float, float]]:
    """Median resident MB, children included, in the second and in the last quarter of the time."""
    sizes: dict[str, list[float]] = {name: [] for name in processes}
    while time.time() < end:
        for name, process in processes.items():
            family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
            sizes[name].append(sum(member.memory_info().rss for member in family) / 1e6)
        time.sleep(1)
    quarters = {name: np.array_split(series, 4) for name, series in sizes.items()}
    return {name: (float(np.median(q[1])), float(np.median(q[3]))) for name, q in quarters.items()}


def neuro1(folder: Path, seconds: float) -> Verdict:
    """192 channels at 1,500 Hz from a stand-in Neuro-1: calibrated live, cleaned and recorded."""
    places = folder / "helmet.tsv"
    with Neuro1System(1500, present=64, signal=_neuro1_room(places)) as system:
        system.pace()
        address = [f"--set=neuro1.{key}={value}" for key, value in system.settings.items()]
        with (
            daemon(*address, "--layout", places) as served,
            recorder(served.address, folder, "--from-start") as process,
            ThreadPoolExecutor() as pool,
        ):
            opmd(
                "calibrate", "-o", folder / "room.npz", "--seconds", 20, "--address", served.address
            )
            readers = {
                s: pool.submit(_follow, served.address, s, seconds) for s in ("fast", "clean")
            }
            followed = {stream: reader.result() for stream, reader in readers.items()}
            status = served.request("status")
            ended = served.stop() == 0 and process.wait(120) == 0
    holes = len(gaps(read_events(folder / "run-01_events.tsv")))
    raw, clean = (
        np.memmap(folder / f"run-01_{stream}_meg.bin", ">f4", "r").reshape(-1, 256)
        for stream in ("raw", "clean")
    )
    frames = raw.reshape(-1, system.frame_samples, 256)
    first = int(raw[0, -1])
    wrong = sum((system.tesla(first + n) != frame.T).any() for n, frame in enumerate(frames))
    lost = sum(stream["lost"] for stream in status["streams"].values())
    lost += status["lost"] + sum(skipped for skipped, _ in followed.values())
    cleaning = "fsssc" not in status["aside"]
    passed = ended and cleaning and len(clean) == len(raw) and not (holes or lost or wrong)
    late = ", ".join(f"{late_s:.2f} s on {stream}" for stream, (_, late_s) in followed.items())
    figures = f"{holes} gaps, {lost} lost; {wrong} of {len(frames)} frames unlike those sent"
    figures += f"; {len(clean)} of {len(raw)} samples in clean; FSSSC ran: {cleaning}"
    return Verdict(passed, f"{seconds:g} s; {figures}; a block was at most {late} old")


def _neuro1_room(places: Path) -> Callable[[int, int], Array]:
    """A minute of the simulator's empty room, played to and fro, and its layout file.

    The last auxiliary row holds the frame number.
    """
    room = Simulation(SimulatorSettings(rig="triaxial:64").empty_room())
    channels = room.layout.channels
    rows = [row for axis in "XYZ" for row, c in enumerate(channels) if c.name.endswith(f"-{axis}")]
    names = (f"{axis}{sensor}" for axis in "XYZ" for sensor in range(1, 65))
    write_positions(
        places, (replace(channels[r], name=n) for r, n in zip(rows, names, strict=True))
    )
    tesla = room.next(round(60 * room.rate)).data[rows]
    picotesla = 1e12 * resample_poly(tesla, 1500, round(room.rate), axis=1, padtype="reflect")
    last = picotesla.shape[1] - 1

    def signal(first: int, samples: int) -> Array:
        values = np.zeros((256, samples))
        values[:192] = picotesla[
            :, abs((np.arange(first, first + samples) + last) % (2 * last) - last)
        ]
        values[-1] = first // samples
        return values

    return signal


def _follow(address: str, stream: str, seconds: float) -> tuple[int, float]:
    """The samples that a subscriber missed, and the greatest age of a block in seconds."""
    with Subscriber(stream, address, timeout=60) as subscriber:
        expected, missed, age_s = subscriber.position, 0, 0.0
        stop = expected + seconds * subscriber.rate
        for block in subscriber:
            missed, expected = missed + abs(block.first - expected), block.stop
            age_s = max(age_s, time.time() - block.time / 1e9)
            if expected >= stop:
                break
    return missed + max(0, round(stop - expected)), age_s


def accidents(folder: Path, count: float, seed: int = 1) -> Verdict:
    """Faults of every process, the disk and the network, in random order, among commands."""
    audit, commands = soak(folder, int(count), seed)
    fates = ", ".join(f"{samples:,} {fate}" for fate, samples in audit.counts.items())
    lines = [f"seed {seed}: {count:g} accidents, {commands} commands; samples: {fates}"]
    if audit.breaches:
        kept = shutil.copytree(folder, tempfile.mkdtemp(prefix="opmd-soak-"), dirs_exist_ok=True)
        lines += [*audit.breaches, f"The logs and the recordings are in {kept}."]
    return Verdict(not audit.breaches, "\n".join(lines))


def keys(folder: Path, seconds: float) -> Verdict:
    """Clients with no key, with a key that is not listed, and with a good key."""
    ours, good = folder / "keys", folder / "keys/reader.key_secret"
    update_folder(ours, readers=["reader", "gone"])
    unlisted = (ours / "gone.key_secret").rename(folder / "gone.key_secret")
    update_folder(ours, revoked=["gone"])
    with daemon("--simulate", "paper", "--keys", ours, key=good) as served:
        got = {
            name: _hears(served, key, seconds)
            for name, key in (("no key", None), ("wrong key", unlisted), ("good key", good))
        }
    passed = list(got.values()) == ["nothing", "nothing", "a reply and data"]
    return Verdict(passed, ", ".join(f"{name}: {what}" for name, what in got.items()))


def _hears(served: Daemon, key: Path | None, seconds: float) -> str:
    with Control(served.address, key, seconds) as control:
        with control.connect(zmq.SUB, control.address.data) as data:
            data.subscribe(b"")
            heard = ["data"] if data.poll(round(1000 * seconds)) else []
        try:
            control.request("status")
        except DaemonTimeout:
            return " and ".join(heard) or "nothing"
    return " and ".join(["a reply", *heard])


# Each with its full length: seconds, or a count for `kills` and `accidents`.
TRIALS: dict[Callable[[Path, float], Verdict], float] = {
    keys: 3,
    stall: 20,
    kills: 50,
    accidents: 200,
    restart: 15,
    faults: 30,
    bench: 0,
    neuro1: 600,
    crowd: 1200,
}


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    by_name = {trial.__name__: trial for trial in TRIALS}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:9} {trial.__doc__}" for name, trial in by_name.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help="by default all")
    parser.add_argument("--length", type=float, help="seconds; a count for kills and accidents")
    parser.add_argument("--seed", type=int, default=1, help="of the accidents")
    options, failed = parser.parse_args(), False
    if unknown := set(options.trials) - by_name.keys():
        parser.error(f"there is no trial {unknown.pop()}; choose from {', '.join(by_name)}")
    for name in options.trials or by_name:
        with tempfile.TemporaryDirectory() as folder:
            trial = partial(accidents, seed=options.seed) if name == "accidents" else by_name[name]
            verdict = trial(Path(folder), options.length or TRIALS[by_name[name]])
        word = {True: "pass", False: "FAIL", None: "skip"}[verdict.passed]
        print(f"{name:9} {word}  {verdict.figures}", flush=True)
        failed |= word == "FAIL"
    sys.exit(failed)


if __name__ == "__main__":
    main()
