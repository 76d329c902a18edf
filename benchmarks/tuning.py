"""How far the rank that `opmd tune` chooses is from the best, in the simulation of Zhao 2024.

31 radial sensors; a dipole of 50 nAm at 10 Hz during the first half of each one-second trial.
The true error is the paper's: the mean absolute error of the average trial, at 1-40 Hz.
The exit status is 1 if a median misses its bound.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from common import Figure
from scipy import signal
from threadpoolctl import threadpool_limits

from opmd.core.block import Array, Block
from opmd.core.events import Event
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.chain.spec import ChainSpec
from opmd.dsp.geometry.head import lead_field
from opmd.dsp.stages.filter import FilterSettings, filter_fields
from opmd.dsp.tuning import TuneSettings
from opmd.offline.tune.search import TUNABLE, candidates, find_trials, tune

SETTINGS = TuneSettings(window_s=(0, 0.5), band_hz=(9, 11), baseline_s=(-0.2, 0))


def evoked_run(room: int, trials: int) -> tuple[ChainSpec, Block, Array, Array]:
    """The chain's spec, the evoked data, the dipole's part of it, and an empty room."""
    settings = SimulatorSettings(rig="dual:31", scene="empty", room=room)
    simulation = Simulation(settings)
    rows = [row for row, name in enumerate(simulation.layout.names) if name.endswith("-Z")]
    layout = replace(simulation.layout, channels=tuple(simulation.layout.channels[r] for r in rows))
    rate, origin = round(simulation.rate), np.array(simulation.origin_m)
    # Near the postcentral gyrus, and tangential.
    place = np.array([0.04, -0.005, 0.055]) + np.random.default_rng(room).normal(0, 0.003, 3)
    direction = np.cross(place, (1, 0, 0))
    field = lead_field(layout.positions, layout.orientations, origin, origin + place[None])[:, 0]
    times = np.arange((trials + 3) * rate) / rate
    time_course = 50e-9 * np.sin(2 * np.pi * 10 * times) * (times % 1 < 0.5)
    brain = np.outer(field @ direction / np.linalg.norm(direction), time_course)

    def noise(source: Simulation, seconds: int) -> Array:
        return np.hstack([source.next(rate).data[rows] for _ in range(seconds)])

    onsets = range(2 * rate, (trials + 2) * rate, rate)
    events = tuple(Event(at, "trigger", {"channel": "TRIG", "code": 1}) for at in onsets)
    raw = Block(noise(simulation, trials + 3) + brain, 0, events=events)
    return ChainSpec(layout, rate), raw, brain, noise(Simulation(settings.empty_room()), 60)


def average(data: Array, onsets: Array, rate: float) -> Array:
    lags = np.arange(round(-0.2 * rate), round(0.8 * rate))
    mean = np.mean([data[:, at + lags] for at in onsets], axis=0)
    return signal.sosfiltfilt(signal.butter(4, 40, fs=rate, output="sos"), mean)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--methods", nargs="+", default=[*TUNABLE], choices=[*TUNABLE])
    asked = parser.parse_args()
    excess: dict[str, list[float]] = {method: [] for method in asked.methods}
    for room in range(asked.rooms):
        spec, raw, brain, empty = evoked_run(room, asked.trials)
        calibration, trials = fit_calibration(spec, empty), find_trials(spec, raw, SETTINGS)
        brain = filter_fields(FilterSettings(), spec.rate, brain)
        truth = average(brain, trials.onsets, spec.rate)
        for tuning in tune(spec, calibration, trials, SETTINGS, asked.methods):
            errors = {}
            for value, candidate in candidates(spec, tuning.method, len(brain), None).items():
                cleaned = trials.cleaned(Chain(candidate, "clean", calibration))
                errors[value] = np.abs(average(cleaned, trials.onsets, spec.rate) - truth).mean()
            chosen, best = tuning.choice, min(errors, key=errors.__getitem__)
            excess[tuning.method].append(100 * (errors[chosen] / errors[best] - 1))
            print(
                f"room {room}, {tuning.method}: chose {chosen:g} ({errors[chosen] * 1e15:.1f} fT), "
                f"best {best:g} ({errors[best] * 1e15:.1f} fT)",
                flush=True,
            )
    figures = [
        Figure(f"{method}: error of the choice above the best, %", values, 10)
        for method, values in excess.items()
    ]
    print(Figure.HEADER, *figures, sep="\n")
    return int(any(figure.missed for figure in figures))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
