"""The `fast` chain on one 10 ms block, side by side with its peers.

    python benchmarks/speed.py [--channels 32 96 192 384 1024] [--blocks 3000] [--plot FILE]

Ours is all that the daemon does to a block: the check for bad channels, the high-pass, FSSSC with
a model of a simulated room, and its guards. The peers do a band-pass and one dense matrix. They
take turns block by block, on one BLAS thread. mne-lsl opens ports on every interface, so it runs
only inside a private network namespace, which this script makes where it can.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from opmd.core.block import Array, Block
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.chain.learning import ChainLearner
from opmd.dsp.chain.spec import ChainSpec
from opmd.dsp.health import HealthSettings, Inspector

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.lsl_lab import PRIVATELY, SCOPE

BLOCK = 10
BOUNDS = {("ezmsg", 192): (1.5, 1.0), ("ezmsg", 1024): (0.5, 0.25), ("mne-lsl", 192): (0.5, 0.3)}
PRIVATE = "OPMD_BENCH_PRIVATE_NETWORK"

Candidate = Callable[[Array, int], Callable[[], object]]
"""Takes a (samples, channels) block and its index, untimed, and returns the work to be timed."""


class Workload:
    """A model learnt from an empty room, and from a run with two lines that the room lacked."""

    def __init__(self, channels: int) -> None:
        rig = {32: "card32", 90: "wholehead"}.get(channels, f"dual:{channels // 2}")
        settings = SimulatorSettings(rig=rig, lines=[17, 41])
        simulation = Simulation(settings)
        self.spec = ChainSpec(simulation.layout, simulation.rate)
        empty = Simulation(settings.empty_room())
        empty_room = np.hstack([empty.next(1000).data for _ in range(30)])
        self.calibration = fit_calibration(self.spec, empty_room)
        self.data = np.hstack([simulation.next(1000).data.astype(np.float32) for _ in range(30)])
        self.fast = Chain(self.spec, "fast", self.calibration)
        self.inspector = Inspector(HealthSettings(), simulation.layout, simulation.rate)

    def background_cost(self) -> tuple[float, float, float]:
        """The share of a core that `clean` and the learner take, and the MB that they hold."""
        tracemalloc.start()
        clean = Chain(self.spec, "clean", self.calibration)
        chain_learner = ChainLearner(self.spec, "fast", self.calibration)
        allocated = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        spent = np.zeros(2)
        for first in range(0, self.data.shape[1], 250):
            block = Block(self.data[:, first : first + 250], first)
            began = time.process_time()
            clean.process(block)
            between = time.process_time()
            models = chain_learner.process(block)
            spent += between - began, time.process_time() - between
            for model in models:
                clean.schedule(model)
                self.fast.schedule(model)
        windowed, learner = spent * self.spec.rate / self.data.shape[1]
        return windowed, learner, allocated / 1e6

    def ours(self, rows: Array, first: int) -> Callable[[], object]:
        block = Block(rows.T, first)

        def work() -> object:
            for mask in self.inspector.process(block)[0]:
                self.fast.schedule(mask)
            return self.fast.process(block)

        return work


def ezmsg(channels: int) -> Candidate:
    from ezmsg.sigproc.affinetransform import AffineTransformSettings, AffineTransformTransformer
    from ezmsg.sigproc.butterworthfilter import (
        ButterworthFilterSettings,
        ButterworthFilterTransformer,
    )
    from ezmsg.util.messages.axisarray import AxisArray

    band = ButterworthFilterSettings(order=4, cuton=1.0, cutoff=100.0, coef_type="sos")
    band_pass = ButterworthFilterTransformer(band)
    weights = np.random.default_rng(0).standard_normal((channels, channels))
    mix = AffineTransformTransformer(AffineTransformSettings(weights=weights, axis="ch"))

    def prepare(rows: Array, first: int) -> Callable[[], object]:
        axes = {"time": AxisArray.TimeAxis(fs=1000.0, offset=first / 1000)}
        data = rows[:, :channels].astype(float)
        message = AxisArray(data, dims=["time", "ch"], key="opm", stream_dim="time", axes=axes)
        return lambda: mix(band_pass(message))

    return prepare


def mne_lsl(channels: int) -> Candidate:
    """Its `acquire`, with the shortest buffer that holds a window. Reading the result is free."""
    from mne_lsl import set_log_level
    from mne_lsl.lsl import StreamInfo, StreamOutlet
    from mne_lsl.stream import StreamLSL

    set_log_level("ERROR")
    info = StreamInfo(f"speed{channels}", "meg", channels, 1000.0, "float64", f"speed{channels}")
    info.set_channel_names([f"M{number}" for number in range(channels)])
    info.set_channel_types("mag")
    info.set_channel_units("T")
    outlet = StreamOutlet(info, chunk_size=BLOCK)
    stream = StreamLSL(bufsize=1.0, name=info.name).connect(acquisition_delay=None)
    design = {"order": 4, "ftype": "butter", "output": "sos"}
    stream.filter(1.0, 100.0, picks="all", iir_params=design, verbose="ERROR")
    weights = np.random.default_rng(0).standard_normal((channels, channels))
    stream.add_callback(lambda data, stamps, _: (data @ weights, stamps))

    def prepare(rows: Array, first: int) -> Callable[[], object]:
        if stream.n_new_samples:
            stream.get_data(winsize=BLOCK / 1000, picks="all")
        outlet.push_chunk(rows[:, :channels].astype(float))
        # Spinning, since a sleep would leave the caches cold for this candidate alone.
        arrived = time.perf_counter() + 0.001
        while time.perf_counter() < arrived:
            pass
        return stream.acquire

    return prepare


def race(candidates: dict[str, Candidate], data: Array, blocks: int) -> dict[str, Array]:
    """The median and the 99th percentile of each, in µs."""
    times: dict[str, list[int]] = {name: [] for name in candidates}
    for first in range(0, min(blocks * BLOCK, data.shape[1]), BLOCK):
        rows = np.ascontiguousarray(data[:, first : first + BLOCK].T)
        for name, prepare in candidates.items():
            work = prepare(rows, first)
            began = time.perf_counter_ns()
            work()
            times[name].append(time.perf_counter_ns() - began)
    # The first model takes effect after 6 s.
    return {name: np.percentile(ns[len(ns) // 4 :], (50, 99)) / 1000 for name, ns in times.items()}


def plot(results: dict[int, dict[str, Array]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    labels = {"opmd": "opmd: the whole fast chain"}
    for name in next(iter(results.values())):
        median, worst = np.transpose([found[name] for found in results.values()])
        label = labels.get(name, f"{name}: band-pass and one matrix")
        axes.loglog(list(results), median, "o-", label=label)
        axes.fill_between(list(results), median, worst, alpha=0.15)
    axes.set_xticks(list(results), list(map(str, results)), minor=False)
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Channels", ylabel="µs for a 10 ms block")
    axes.set_title("Median, shaded up to the 99th percentile", fontsize="medium")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def go_private() -> None:
    """Run this script again in a network namespace that holds only loopback."""
    if PRIVATE in os.environ or not (shutil.which("unshare") and shutil.which("ip")):
        return
    if subprocess.run([*PRIVATELY, "true"], capture_output=True).returncode:
        return
    with tempfile.TemporaryDirectory() as folder:
        (scope := Path(folder, "lsl.cfg")).write_text(SCOPE, encoding="utf-8")
        command = [*PRIVATELY, sys.executable]
        environment = os.environ | {PRIVATE: "1", "LSLAPICFG": str(scope)}
        sys.exit(subprocess.run([*command, *sys.argv], env=environment).returncode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--channels", type=int, nargs="+", default=[32, 90, 192, 384, 1024])
    parser.add_argument("--blocks", type=int, default=3000)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    go_private()
    peers = {"ezmsg": ezmsg, "mne-lsl": mne_lsl} if PRIVATE in os.environ else {"ezmsg": ezmsg}
    if "mne-lsl" not in peers:
        print("mne-lsl is left out: no private network namespace can be made here.")
    results = {}
    for channels in options.channels:
        workload = Workload(channels)
        windowed, learner, megabytes = workload.background_cost()
        candidates = {"opmd": workload.ours} | {
            name: make(channels) for name, make in peers.items()
        }
        results[channels] = found = race(candidates, workload.data, options.blocks)
        print(
            f"{channels} channels: clean takes {windowed:.1%} of a core and the learner "
            f"{learner:.1%}; together they hold {megabytes:.0f} MB"
        )
        for name, (median, worst) in found.items():
            line = f"  {name:<8} median {median:7.0f} µs   99th percentile {worst:7.0f} µs"
            if name != "opmd":
                line += f"   ours takes {found['opmd'][0] / median:.2f}×"
            if bounds := BOUNDS.get((name, channels)):
                met = found["opmd"][0] / median <= bounds[0]
                line += f" (at most {bounds[0]}, aim {bounds[1]}: {'met' if met else 'MISSED'})"
            print(line, flush=True)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
