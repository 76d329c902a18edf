"""Localisation on a worn helmet after each method, with that method's own corrected lead field.

    python benchmarks/localisation.py                 every rig, seated and moving
    python benchmarks/localisation.py --rigs card32 --turns 1 --methods "opmd, clean"

A fixed projection changes much of the brain's signal, but a lead field that has been put through
it too makes up for that. So this is the fair test of distortion. The analysis knows the head's true
conductor and the layout, and not the sensors' errors. Nothing here has a bound.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
from common import UNSEEN_ROOM, Experiment, Figure, Pipeline
from peers import Spatial
from scipy import signal
from threadpoolctl import threadpool_limits

from opmd.core.block import Array
from opmd.core.errors import ConfigError
from opmd.drivers.simulator import SimulatorSettings
from opmd.drivers.simulator.head import ShapedHead
from opmd.offline.comparison.localisation import DipoleScan, explained, times, whitener

# One dipole for each, in a place of its own, on top of the usual brain.
TONES_HZ, TONE_NAM = (5, 14, 17, 24, 27, 35, 39, 43), 10
BAND_HZ, NEIGHBOURS_HZ, M100_S = (2, 45), 3, 0.1
# The gain over the band is the mean of those at these frequencies.
GAIN_HZ = (3.5, 5, 8, 11, 14, 17, 20.5, 24, 27, 31, 35, 39, 43)
GRID_M = 0.007
# The usual settings. The rank of least error would leave a small array too few dimensions.
METHODS = {
    "untreated": peers.untreated,
    "HFC 1": partial(peers.hfc, orders=[1]),
    "HFC 2": partial(peers.hfc, orders=[2]),
    "AMM": peers.amm,
    "AMM, temporal": partial(peers.amm, correlation=0.98),
    "SSP 8": partial(peers.ssp, ranks=[8]),
    "S3P 3": partial(peers.s3p, ranks=[3]),
    "opmd, clean": Experiment.pipeline,
}


class SourceSpace(DipoleScan):
    """The places inside the simulated skull, from its centre, and their lead fields."""

    def __init__(self, experiment: Experiment) -> None:
        layout, simulation = experiment.layout, experiment.simulation
        self.origin, rows = np.array(simulation.origin_m), layout.field_rows
        points, axes = layout.positions[rows] - self.origin, layout.orientations[rows]
        super().__init__(ShapedHead(simulation.radius_m), points, axes, GRID_M)


def cleaned_with_gains(experiment: Experiment, cleaner: Spatial | Pipeline) -> tuple[Array, Array]:
    """The scored data, and the (GAIN_HZ, primaries, field channels) gain that it met on average.

    As in `chain_forward`, that is the real part of the response without the `filter` stage.
    """
    layout, rows = experiment.layout, experiment.primaries
    unit = np.eye(len(layout))[:, layout.field_rows]
    if isinstance(cleaner, Spatial):
        gains = np.array([(cleaner.matrix @ unit)[rows]] * len(GAIN_HZ))
        return experiment.scored(cleaner(experiment.parts.data)), gains
    found = []

    def note(sample: int) -> None:
        if sample >= experiment.settled:
            response = partial(cleaner.runner.chain.response, patterns=unit, temporal=False)
            found.append([response(hz).real[rows] for hz in GAIN_HZ])

    cleaned = cleaner(experiment.parts.data, lambda change: note(change.sample))
    if not found:
        note(experiment.settled)
    return experiment.scored(cleaned), np.mean(found, axis=0)


def power_ratio(line: Array, neighbours: Array, fields: Array) -> Array:
    """A line over its neighbouring bins, behind an LCMV beamformer at its best orientation.

    All are whitened by the data's covariance, so that the weights span the lead field itself.
    """
    along = line @ fields
    noise = fields.mT @ times((neighbours @ neighbours.conj().T).real, fields)
    return (along.conj() * np.linalg.solve(noise, along[..., None])[..., 0]).real.sum(axis=1)


def tone_errors(
    experiment: Experiment, space: SourceSpace, data: Array, gains: Array
) -> Iterator[tuple[str, float]]:
    """A dipole fit has the gain and the noise at the tone; a beamformer those of the whole band."""
    taper = signal.windows.tukey(data.shape[1], 0.1)
    spectrum, hz = np.fft.rfft(data * taper), np.fft.rfftfreq(data.shape[1], 1 / experiment.rate)
    in_band = whitener(spectrum[:, (hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1])])
    for number, tone_hz in enumerate(TONES_HZ):
        (truth,), away = experiment.simulation.dipoles_m[f"brain tone {number}"], abs(hz - tone_hz)
        line, neighbours = (
            spectrum[:, away.argmin()],
            spectrum[:, (away > 0.3) & (away < NEIGHBOURS_HZ)],
        )
        local = whitener(neighbours)
        place = space.best(local @ gains[GAIN_HZ.index(tone_hz)], partial(explained, local @ line))
        yield "dipole fit", np.linalg.norm(space.origin + place - truth)
        goodness = partial(power_ratio, in_band @ line, in_band @ neighbours)
        place = space.best(in_band @ gains.mean(axis=0), goodness)
        yield "beamformer", np.linalg.norm(space.origin + place - truth)


def auditory_errors(
    experiment: Experiment, space: SourceSpace, data: Array, gains: Array
) -> Iterator[tuple[str, float]]:
    """Two dipoles at the evoked peak. Each is fitted in turn, with the other projected out."""
    rate, trigger = experiment.rate, experiment.parts.data[experiment.layout.index("TRIG")]
    data = signal.sosfiltfilt(signal.butter(4, BAND_HZ, "bandpass", fs=rate, output="sos"), data)
    peaks = np.flatnonzero(np.diff(trigger[experiment.settled :]) > 1)[1:-1] + round(M100_S * rate)
    white = whitener(data)
    evoked, gain = white @ data[:, peaks + 1].mean(axis=1), white @ gains.mean(axis=0)
    places: dict[int, Array] = {}
    for side in (1, -1) * 3:
        without = np.eye(len(evoked))
        if -side in places:
            other = np.linalg.qr(gain @ space.lead_fields(places[-side][None])[0])[0]
            without -= other @ other.T
        places[side] = space.best(without @ gain, partial(explained, without @ evoked), side)
    for place, truth in zip(
        places.values(), experiment.simulation.dipoles_m["auditory"], strict=True
    ):
        yield "auditory pair", np.linalg.norm(space.origin + place - truth)


def errors_mm(rig: str, turn_deg: float, methods: list[str], rooms: range) -> Iterator[Figure]:
    found = defaultdict(list)
    tones = [{"hz": hz, "nam": TONE_NAM} for hz in TONES_HZ]
    for room in rooms:
        settings = SimulatorSettings(
            rig=rig, room=room, worn=True, turn_deg=turn_deg, brain_tones=tones
        )
        experiment = Experiment(settings, 60)
        space = SourceSpace(experiment)
        for method in methods:
            try:
                cleaned = cleaned_with_gains(experiment, METHODS[method](experiment))
            except ConfigError:
                continue
            for errors in (tone_errors, auditory_errors):
                for name, distance_m in errors(experiment, space, *cleaned):
                    found[method, name].append(1000 * distance_m)
    for (method, name), values in found.items():
        yield Figure(f"{rig}, {turn_deg:g}°, {method}: {name}, mm", values)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rigs", nargs="+", default=["card32", "wholehead", "triaxial:64"])
    parser.add_argument("--turns", nargs="+", type=float, default=[1, 10], help="RMS degrees")
    parser.add_argument("--methods", nargs="+", default=[*METHODS], choices=METHODS, metavar="NAME")
    parser.add_argument("--rooms", type=int, default=3)
    parser.add_argument("--first-room", type=int, default=UNSEEN_ROOM)
    asked = parser.parse_args()
    rooms = range(asked.first_room, asked.first_room + asked.rooms)
    print(Figure.HEADER)
    for rig in asked.rigs:
        for turn_deg in asked.turns:
            print(*errors_mm(rig, turn_deg, asked.methods, rooms), sep="\n", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
