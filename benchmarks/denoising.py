"""Error and distortion of the default chain, beside other methods on the same data.

    python benchmarks/denoising.py                       every row, in three rooms
    python benchmarks/denoising.py seated-card32 real    some rows; --list names them

The exit status is 1 if a median misses its bound. benchmarks/methods.py scores every stage.
"""

import argparse
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import real_data
from common import UNSEEN_ROOM, Experiment, Figure
from peers import PEERS
from threadpoolctl import threadpool_limits

from opmd.core.block import Array, Block
from opmd.core.errors import ConfigError
from opmd.core.events import Event
from opmd.core.spans import bad_spans
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp import metrics
from opmd.dsp.framework.stage import Stream
from opmd.dsp.health import Inspector
from opmd.offline.scoring import clean_array
from opmd.pipeline.config.schema import Config, load_config
from opmd.pipeline.runner import Runner


@dataclass(frozen=True)
class Options:
    """The options of one invocation."""

    rooms: range
    seconds: float
    long_seconds: float
    healthy_seconds: float
    config: Config
    methods: list[str]
    """The streams and the peers that are scored."""

    def experiments(self, seconds: float | None = None, **settings: Any) -> Iterator[Experiment]:
        for room in self.rooms:
            yield Experiment(SimulatorSettings(room=room, **settings), seconds or self.seconds)


@dataclass(frozen=True)
class ScoredScene:
    """A row of scores: the simulator's settings, and the bounds."""

    settings: dict[str, Any]
    ceilings: dict[Stream, tuple[float | None, float | None]]
    """Of the error and the distortion, for each stream that is scored."""
    calibrated: bool = True
    has_peers: bool = False


def worn(rig: str, **settings: Any) -> dict[str, Any]:
    return {"rig": rig, "worn": True, **settings}


STREAMS = ("clean", "fast")
NEW_LINES = {"lines": [17, 41]}
BOTH = {"clean": (None, None), "fast": (None, None)}
CLEAN = {"clean": (None, None)}
# A bound is about 25% above the median that was measured; for an error, above its excess over 1.
WORN_SCENES = {
    "seated-paper": ScoredScene(worn("paper"), BOTH, has_peers=True),
    "seated-card32": ScoredScene(
        worn("card32"), {"clean": (1.06, 0.17), "fast": (3.5, 0.2)}, has_peers=True
    ),
    "seated-wholehead": ScoredScene(worn("wholehead"), BOTH, has_peers=True),
    "seated-triaxial": ScoredScene(worn("triaxial:64"), BOTH, has_peers=True),
    "moving-card32": ScoredScene(worn("card32", turn_deg=10), CLEAN, has_peers=True),
    "moving-wholehead": ScoredScene(worn("wholehead", turn_deg=10), CLEAN, has_peers=True),
    "moving-triaxial": ScoredScene(worn("triaxial:64", turn_deg=10), CLEAN, has_peers=True),
    "seated-uncalibrated": ScoredScene(worn("card32"), CLEAN, calibrated=False),
    "seated-white": ScoredScene(worn("card32", broadband_ft=500), CLEAN),
    "seated-high-line": ScoredScene(worn("card32", lines=[410]), CLEAN),
    "seated-epilepsy": ScoredScene(
        worn("card32", spikes_per_minute=20, seizures={"start_s": 35, "stop_s": 50}), CLEAN
    ),
}
SCENES = WORN_SCENES | {
    "paper": ScoredScene(
        {"rig": "paper"}, {"clean": (1.55, 0.2), "fast": (1.9, 0.3)}, has_peers=True
    ),
    "card32": ScoredScene(
        {"rig": "card32"}, {"clean": (1.2, 0.12), "fast": (None, None)}, has_peers=True
    ),
    "wholehead": ScoredScene(
        {"rig": "wholehead"}, {"clean": (1.12, 0.05), "fast": (1.2, 0.06)}, has_peers=True
    ),
    "new-lines": ScoredScene(
        {"rig": "card32", **NEW_LINES}, {"clean": (1.2, 0.11), "fast": (1.35, 0.15)}
    ),
    "phantom": ScoredScene(
        {"rig": "paper", "scene": "phantom", **NEW_LINES}, {"clean": (1.5, 0.08)}
    ),
    "uncalibrated": ScoredScene({"rig": "card32"}, {"clean": (1.5, 0.35)}, calibrated=False),
    "moving": ScoredScene({"rig": "dual:32", "movement": True}, {"clean": (1.25, 0.2)}),
    "bursts": ScoredScene({"rig": "card32"}, {"clean": (3.0, 0.22), "fast": (None, None)}),
}
# Of the scored time, in a worn scene. Only a cable's rub could spoil any of it.
_MAX_MARKED = 0.05


def scores(name: str, options: Options) -> Iterator[Figure]:
    scene = SCENES[name]
    settings = scene.settings
    if name == "bursts":
        settled = min(metrics.SETTLING_S, options.seconds / 2)
        settings = settings | {"bursts_s": np.linspace(settled, options.seconds, 5)[1:4].tolist()}
    methods = {
        stream: partial(
            Experiment.pipeline, config=options.config, stream=stream, calibrated=scene.calibrated
        )
        for stream in scene.ceilings
    } | (PEERS if scene.has_peers else {})
    found, marked = defaultdict(list), defaultdict(list)
    for experiment in options.experiments(**settings):
        for method in filter(options.methods.__contains__, methods):
            try:
                cleaner = methods[method](experiment)
            except ConfigError:
                if method not in PEERS:
                    raise
                continue
            found[method].append(experiment.score(cleaner))
            if method in scene.ceilings and name in WORN_SCENES:
                marked[method].append(marked_share(experiment, cleaner.runner.events))
    for method, rooms in found.items():
        errors, distortions = np.transpose(rooms)
        max_error, max_distortion = scene.ceilings.get(method, (None, None))
        yield Figure(f"{name}, {method}: error", errors, max_error)
        yield Figure(f"{name}, {method}: distortion", distortions.round(6), max_distortion)
        if method in marked:
            yield Figure(f"{name}, {method}: share marked bad", marked[method], _MAX_MARKED)


def marked_share(experiment: Experiment, events: list[Event]) -> float:
    """The share of the scored time that lies under a burst or a masked channel."""
    marked = np.zeros(experiment.parts.data.shape[1], dtype=bool)
    for span in bad_spans(events, 0, len(marked)):
        marked[span.first : span.stop] = True
    for burst in (event for event in events if event.kind == "burst"):
        marked[burst.sample : burst.sample + burst.fields["samples"]] = True
    return marked[experiment.settled :].mean()


def shielding(options: Options) -> Iterator[Figure]:
    """The figures of Xiang 2022, in an empty room."""
    hum, mains = [], []
    for experiment in options.experiments(rig="paper", scene="empty"):
        raw = experiment.scored(experiment.filtered(experiment.parts.data))
        cleaned = experiment.scored(experiment.pipeline(options.config)(experiment.parts.data))
        row = experiment.simulation.intrinsic_row
        hum.append(metrics.line_shielding(raw[row], cleaned[row], experiment.rate, (7, 9)))
        mains.append(metrics.line_shielding(raw, cleaned, experiment.rate, (58, 62)))
    yield Figure("paper, empty: shielding at 7-9 Hz on the faulty sensor", hum, at_least=160)
    yield Figure("paper, empty: shielding at the mains frequency", mains, at_least=140)


def brain_kept(options: Options) -> Iterator[Figure]:
    """What a learner that has watched the brain for minutes lets through in the last fifth."""

    def passed(experiment: Experiment) -> tuple[Array, Array]:
        cleaner = experiment.pipeline(options.config)
        difference = cleaner(experiment.parts.data) - cleaner(experiment.parts.flipped)
        return experiment.scored(difference / 2), experiment.truth("brain")

    def change(both: tuple[Array, Array], rate: float, band_hz: metrics.Band) -> float:
        ours, true = (part[:, -round(options.long_seconds * rate / 5) :] for part in both)
        return abs(1 - metrics.shielding_factor(ours, true, rate, band_hz))

    def peak_ms(data: Array, experiment: Experiment) -> float:
        line = experiment.parts.data[experiment.layout.index("TRIG"), experiment.settled :]
        onsets = np.flatnonzero(np.diff(line) > 1)[:-1] + 1
        evoked = np.mean([data[:, at : at + round(0.3 * experiment.rate)] for at in onsets], axis=0)
        return 1000 * np.linalg.norm(evoked, axis=0).argmax() / experiment.rate

    alpha, tone, shift, phantom = [], [], [], []
    for experiment in options.experiments(options.long_seconds, rig="card32", brain_tones=[59]):
        both = passed(experiment)
        alpha.append(change(both, experiment.rate, (9, 11)))
        tone.append(change(both, experiment.rate, (58.8, 59.2)))
        shift.append(abs(peak_ms(both[0], experiment) - peak_ms(both[1], experiment)))
    for experiment in options.experiments(options.long_seconds, rig="card32", scene="phantom"):
        phantom.append(change(passed(experiment), experiment.rate, (22.8, 23.2)))
    after = f"card32, after {options.long_seconds:g} s"
    yield Figure(f"{after}: change in the amplitude of alpha", alpha, 0.1)
    yield Figure(f"{after}: change in a brain tone 1 Hz from the mains", tone, 0.1)
    yield Figure(f"{after}: change in the phantom's line", phantom, 0.1)
    yield Figure(f"{after}: shift of the auditory peak, ms", shift, 2)


def passing_line(options: Options) -> Iterator[Figure]:
    """A line at 41 Hz from 20 s to 45 s, which the empty room never had."""
    hz, start, stop, end = 41, 20, 45, 110
    down, lingering, clicks = [], [], []
    for experiment in options.experiments(
        end, rig="card32", lines={"hz": hz, "start_s": start, "stop_s": stop}
    ):
        rate, rows = experiment.rate, experiment.primaries
        runner = Runner(
            options.config, experiment.layout, rate, "clean", experiment.calibration(options.config)
        )
        cleaned, removing = _follow_component(runner, experiment.parts.data, hz)
        left = (cleaned - experiment.filtered(experiment.parts.brain))[rows]
        tenth = slice(round((start + 9) * rate), round((start + 10) * rate))
        raw = experiment.filtered(experiment.parts.data)[rows, tenth]
        factor = metrics.line_shielding(raw, left[:, tenth], rate, (hz - 1, hz + 1))
        down.append(20 * np.log10(factor))
        last = max((sample for sample, present in removing.items() if present), default=0)
        gone = min((sample for sample in removing if sample > last), default=np.inf)
        lingering.append(gone / rate - stop)
        # A click would stand out in the steps from sample to sample, which drift does not enter.
        steps = np.linalg.norm(np.diff(left), axis=0)[tenth.stop :]
        clicks.append(steps.max() / np.median(steps))
    yield Figure("card32, a new line: dB down in its tenth second", down, at_least=30)
    yield Figure("card32, a new line: seconds until its component is gone", lingering, 60)
    yield Figure("card32, changing models: largest step left, over the median", clicks, 2.5)


def _follow_component(runner: Runner, data: Array, hz: float) -> tuple[Array, dict[int, bool]]:
    """The cleaned data; and for each model's sample, whether it removes anything at `hz`."""
    removing: dict[int, bool] = {}

    def note(change: Any) -> None:
        live = (part for part in runner.chain.components() if part["origin"] == "live")
        removing[change.sample] = any(c["low_hz"] - 1 <= hz <= c["high_hz"] + 1 for c in live)

    return clean_array(runner, data, note), removing


def causality(options: Options) -> Iterator[Figure]:
    changed = []
    for experiment in options.experiments(20, rig="card32"):
        cleaner, at = experiment.pipeline(options.config, "fast"), round(15.003 * experiment.rate)
        stepped = experiment.parts.data.copy()
        stepped[experiment.layout.field_rows, at:] += 2e-11
        changed.append(
            np.count_nonzero((cleaner(stepped) - cleaner(experiment.parts.data))[:, :at])
        )
    yield Figure("card32, fast: earlier values that a step changes", changed, 0)


def bad_channels(options: Options) -> Iterator[Figure]:
    growth, marks = [], []
    for experiment in options.experiments(rig="card32"):
        cleaner, broken = experiment.pipeline(options.config), experiment.parts.data.copy()
        at = experiment.settled + 1003
        broken[4, at : at + 50], broken[9, at + 2000 :] = (
            np.nan,
            experiment.layout.channels[9].limit,
        )
        sizes = [
            experiment.scored(cleaner(data)).std(axis=1) for data in (broken, experiment.parts.data)
        ]
        growth.append(np.delete(sizes[0] / sizes[1], (4, 9)).max())
        simulation = Simulation(experiment.settings)
        inspector = Inspector(options.config.health, experiment.layout, experiment.rate)
        starts = range(0, round(options.healthy_seconds * experiment.rate), 1000)
        blocks = (Block(simulation.next(1000).data, first) for first in starts)
        marks.append(sum(len(inspector.process(block)[1]) for block in blocks))
    yield Figure("card32, one NaN and one railed channel: most growth of another", growth, 1.3)
    yield Figure(
        f"card32, {options.healthy_seconds:g} s of healthy data: channels marked", marks, 0
    )


def real(options: Options) -> Iterator[Figure]:
    if not (folder := os.environ.get("OPMD_TEST_DATA")):
        print("Real recordings are left out: OPMD_TEST_DATA is not set.", file=sys.stderr)
        return
    yield from real_data.quspin_bench(Path(folder), options.config)
    yield from real_data.squid_references(Path(folder))
    yield from real_data.kit_room(Path(folder), options.config)


ROWS: dict[str, Callable[[Options], Iterator[Figure]]] = {
    **{name: partial(scores, name) for name in SCENES},
    "shielding": shielding,
    "brain-kept": brain_kept,
    "passing-line": passing_line,
    "causality": causality,
    "bad-channels": bad_channels,
    "real": real,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="by default, all")
    parser.add_argument("--list", action="store_true", help="name the rows")
    parser.add_argument("--rooms", type=int, default=3)
    parser.add_argument("--first-room", type=int, default=UNSEEN_ROOM)
    parser.add_argument("--seconds", type=float, default=60, help="of a run; the first 20 settle")
    parser.add_argument("--long-seconds", type=float, default=300, help="of a brain-kept run")
    parser.add_argument("--healthy-seconds", type=float, default=3600, help="with no false mark")
    parser.add_argument("--no-peers", action="store_true", help="score the default chain alone")
    parser.add_argument("--methods", nargs="+", choices=[*STREAMS, *PEERS], metavar="NAME")
    parser.add_argument("--set", action="append", metavar="STAGE.OPTION=VALUE")
    asked = parser.parse_args()
    if asked.list:
        print(*ROWS, sep="\n")
        return 0
    if unknown := set(asked.rows) - set(ROWS):
        parser.error(f"no row is called {', '.join(unknown)}; --list names them")
    rooms = range(asked.first_room, asked.first_room + asked.rooms)
    config = load_config(sets=asked.set)
    methods = asked.methods or [*STREAMS, *([] if asked.no_peers else PEERS)]
    options = Options(
        rooms, asked.seconds, asked.long_seconds, asked.healthy_seconds, config, methods
    )
    print(Figure.HEADER)
    missed = False
    with threadpool_limits(1):
        for name in asked.rows or ROWS:
            for figure in ROWS[name](options):
                print(figure, flush=True)
                missed |= figure.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
