"""The figures of docs/geometry.md: movement compensation, head coils and sensor calibration.

    python benchmarks/geometry.py [movement] [phantom] [head] [sensors] [localisation] [cleaning]

`movement` and `phantom` need the real files in the folder that OPMD_TEST_DATA names.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
import scipy
from common import UNSEEN_ROOM, Experiment, Figure, Pipeline

from opmd.core.block import Array
from opmd.core.frames import as_transform, as_vector, fit_rigid, transformed
from opmd.core.layout import Channel, Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.drivers.simulator.fields import current_dipoles, normalize
from opmd.drivers.simulator.rigs import build_rig
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.coils.known_coils import halo
from opmd.dsp.geometry.head import Sphere, lead_field, source_grid
from opmd.formats.mne.info import to_info
from opmd.formats.vendors.maxfilter import read_maxfilter
from opmd.offline.coils.data import CoilData, from_file
from opmd.offline.coils.head import locate_head
from opmd.offline.coils.sensors import calibrate_sensors
from opmd.offline.scoring import Score, clean_array
from opmd.pipeline.config.schema import Config, chain_spec_for, load_config
from opmd.pipeline.runner import Runner

DATA = Path(os.environ.get("OPMD_TEST_DATA", "data")) / "squid"
CENTRE = np.array((0.0, 0.0, 0.04))
NOISE_T = 15e-15
"""On an evoked average."""
MISPLACED = {"misplaced_mm": 3, "misplaced_deg": 3}


def dipoles(radius_m: float, spacing_m: float) -> tuple[Array, Array]:
    """A grid in the upper half of a head about the origin, with tangential 100 nA·m moments."""
    places = source_grid(Sphere(np.zeros(3), radius_m), spacing_m)
    places = places[places[:, 2] >= 0]
    directions = np.random.default_rng(0).normal(size=places.shape)
    return places, 1e-7 * normalize(np.cross(places, directions))


def localise(fields: Array, points: Array, axes: Array, cleaning: Array | None = None) -> Array:
    """(fields, 3): the equivalent dipoles of (channels, fields), in a sphere about the origin.

    `cleaning` is the matrix that they have been through. It whitens them, within its rank.
    """
    whitener = through = np.eye(len(points))
    if cleaning is not None:
        left, sizes, right = np.linalg.svd(cleaning)
        kept = sizes > 1e-6 * sizes[0]
        whitener, through = (left[:, kept] / sizes[kept]).T, right[kept]

    def bases(places: Array) -> Array:
        gains = through @ lead_field(points, axes, np.zeros(3), places).swapaxes(0, 1)
        return np.linalg.svd(gains, full_matrices=False)[0][..., :2]

    def residual(place: Array, field: Array) -> Array:
        basis = bases(place[None])[0]
        return field - basis @ (field @ basis)

    grid = source_grid(Sphere(np.zeros(3), 0.095), 0.015)
    on_grid, found = bases(grid), []
    for field in normalize((whitener @ fields).T):
        start = grid[((field @ on_grid) ** 2).sum(axis=1).argmax()]
        found.append(scipy.optimize.least_squares(residual, start, method="lm", args=(field,)).x)
    return np.array(found)


def millimetres(found: Array, expected: Array) -> Array:
    return 1e3 * np.linalg.norm(np.subtract(found, expected), axis=1)


def movement(_: range) -> Iterator[Figure]:
    """Clarke 2022: an infant's dipoles, one at a time, as the head follows a real track."""
    path, rate = DATA / "head_motion.pos", 100.0
    times, transforms = read_maxfilter(path)
    rig, to_device = build_rig("triaxial:64"), np.linalg.inv(transforms[0])
    points = transformed(to_device, CENTRE + 0.12 * normalize(rig.points))
    axes = rig.axes @ to_device[:3, :3].T
    channels = (
        Channel(name, position=as_vector(point), orientation=as_vector(axis))
        for name, point, axis in zip(rig.names, points, axes, strict=True)
    )
    layout = Layout(tuple(channels), device_to_head=as_transform(transforms[0]))

    def seen_from(to_head: Array) -> tuple[Array, Array]:
        return transformed(to_head, points) - CENTRE, axes @ to_head[:3, :3].T

    places, moments = dipoles(0.07, 0.02)
    gains = np.array([current_dipoles(*seen_from(each), places, moments) for each in transforms])
    starts = np.rint((times - times[0]) * rate)
    index = np.arange(int(starts[-1]) + 1)
    row, source = np.searchsorted(starts, index, side="right") - 1, index // 5 % len(places)
    noise = np.random.default_rng(1).normal(0, NOISE_T, (len(points), len(index)))
    moving, still = gains[row, :, source].T + noise, gains[0][:, source] + noise
    tracked = [f"pose.maxfilter={path}", f"pose.offset_s={-times[0]}", "sss.movement=true"]

    def run(data: Array, *sets: str) -> tuple[Array, Runner]:
        # Dipoles that switch in one sample would be taken for jumps.
        runner = Runner(load_config(None, "sss", [*sets, "health.jump_pt=1e6"]), layout, rate)
        return clean_array(runner, data)[: len(points)], runner

    def errors(data: Array, runner: Runner | None = None) -> Array:
        to_head = runner.chain.layout.head_transform() if runner else transforms[0]
        cleaning = runner.chain.stages[0].projection() if runner else None
        found = localise(data[:, 2::15], *seen_from(to_head), cleaning)
        return millimetres(found, places[source[2::15]])

    head_pos = mne.chpi.read_head_pos(path)
    raw = mne.io.RawArray(moving.copy(), to_info(layout, rate), round(times[0] * rate))
    theirs = mne.preprocessing.maxwell_filter(raw, CENTRE, head_pos=head_pos).get_data("mag")
    for name, ours in (("compensated", run(moving, *tracked)[0]), ("raw", moving)):
        difference = 100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        yield Figure(f"Difference from maxwell_filter, {name} (%)", [difference])
    away = millimetres(
        [transformed(np.linalg.inv(t), CENTRE)[0] for t in transforms],
        transformed(to_device, CENTRE),
    )
    yield Figure("The head's centre from its start (mm)", away[row])
    order = "sss.internal_order=6"
    yield Figure("Still head, SSS (mm)", errors(*run(still, order)))
    yield Figure("Moving head, raw (mm)", errors(moving))
    yield Figure("Moving head, SSS (mm)", errors(*run(moving, order)))
    for name, more in (("rows held", "pose.interpolate=false"), ("default", order)):
        compensated = run(moving, order, *tracked, "sss.destination=mean", more)
        yield Figure(f"Moving head, compensated, {name} (mm)", errors(*compensated), 2)


def phantom(_: range) -> Iterator[Figure]:
    path = next(DATA.glob("Artemis*.bin"))
    theirs = mne.io.read_raw_artemis123(path).info["hpi_results"][0]["dig_points"]
    ours = locate_head(from_file(path, None, 0, 60), (140, 150, 160)).coils
    for coil, point in zip(ours, theirs, strict=True):
        name = f"Artemis123, {coil.hz} Hz, goodness {coil.goodness:.3f}: from MNE's (mm)"
        yield Figure(name, millimetres([coil.position], [point["r"]]))


def measured(seconds: float, **settings: object) -> tuple[Simulation, CoilData]:
    simulation = Simulation(SimulatorSettings.model_validate(settings))
    samples = simulation.next(round(seconds * simulation.rate)).data.astype(np.float32)
    return simulation, CoilData(simulation.layout, simulation.rate, samples)


def head(rooms: range) -> Iterator[Figure]:
    """A worn helmet, whose sensors are 1 mm from their places."""
    drives = {"together": (19, 26, 37, 43), "in_turn": (33,)}
    for rig in ("card32", "wholehead"):
        for coils, hz in (*drives.items(), ("together", (8, 11, 14))):
            at_coils, at_scalp, refused = [], [], 0
            for room in rooms:
                scene = {"rig": rig, "room": room, "worn": True, "misplaced_mm": 1}
                simulation, data = measured(10, coils=coils, coils_hz=hz, **scene)
                fit, truth = locate_head(data, hz), simulation.true_layout()
                if fit.layout is None or fit.match is None:
                    refused += 1
                    continue
                for ours, theirs in fit.match.pairs.items():
                    at_coils += [
                        *millimetres([fit.coils[ours].position], [truth.head_coils[theirs]])
                    ]
                scalp = (
                    transformed(x.head_transform(), truth.head_shape) for x in (fit.layout, truth)
                )
                at_scalp.append(np.median(millimetres(*scalp)))
            name = f"{rig}, {coils} at {hz}"
            yield Figure(f"{name}: coils (mm)", at_coils or [np.nan], 2)
            yield Figure(f"{name}: scalp (mm), {refused} refused", at_scalp or [np.nan], 2)


@cache
def calibrated(rig: str, room: int, worn: bool) -> tuple[Layout, Layout]:
    """The layout from four rounds of the HALO, and the true one."""
    simulation, data = measured(71, rig=rig, room=room, worn=worn, coils="halo", **MISPLACED)
    return calibrate_sensors(data, halo()).layout, simulation.true_layout()


def sensors(rooms: range) -> Iterator[Figure]:
    for rig in ("card32", "wholehead"):
        rows = []
        for room in rooms:
            fitted, truth = calibrated(rig, room, True)
            kept = fitted.field_rows[fitted.primary_fields(placed=True)]
            gains = [fitted.channels[at].gain / truth.channels[at].gain for at in kept]
            rows.append(
                [
                    len(truth.rows("primary")) - len(kept),
                    100 * np.median(np.abs(np.subtract(gains, 1))),
                ]
            )
            for move in (fit_rigid(fitted.positions[kept], truth.positions[kept]), np.eye(4)):
                shifts = millimetres(
                    transformed(move, fitted.positions[kept]), truth.positions[kept]
                )
                cosines = (
                    fitted.orientations[kept] @ move[:3, :3].T * truth.orientations[kept]
                ).sum(1)
                rows[-1] += [np.median(shifts), np.degrees(np.arccos(np.median(cosines)))]
        bounds = {"primaries not fitted": None, "gain (%)": 1, "position (mm)": 1, "axis (°)": 0.5}
        bounds |= {"position, nominal frame (mm)": None, "axis, nominal frame (°)": None}
        for (name, most), values in zip(bounds.items(), np.transpose(rows), strict=True):
            yield Figure(f"{rig}, worn: {name}", values, most)


def with_calibration(layout: Layout, fitted: Layout) -> tuple[Layout, Array]:
    """The layout with the fitted field channels, and the (channels, 1) gains to divide by."""
    count = len(layout.field_rows)
    layout = replace(layout, channels=(*fitted.channels[:count], *layout.channels[count:]))
    return layout, np.array([[channel.gain or 1.0] for channel in layout.channels])


def localisation(rooms: range) -> Iterator[Figure]:
    """From end to end: head coils place the head, and dipoles are fitted in its frame."""
    places, moments = dipoles(0.08, 0.025)
    for rig in ("card32", "wholehead"):
        errors: dict[str, list[float]] = {"nominal": [], "calibrated": []}
        for room in rooms:
            simulation, data = measured(5, rig=rig, room=room, coils="together", **MISPLACED)
            truth, origin = simulation.true_layout(), np.array(simulation.origin_m)
            rows = truth.rows("primary")
            fields = current_dipoles(
                truth.positions[rows] - origin, simulation.true_axes[rows], places, moments
            )
            fields += np.random.default_rng(room).normal(0, NOISE_T, fields.shape)
            better = with_calibration(data.layout, calibrated(rig, room, False)[0])
            for name, (layout, gains) in zip(
                errors, ((data.layout, np.ones((len(truth), 1))), better), strict=True
            ):
                fit = locate_head(
                    CoilData(layout, data.rate, data.samples / gains),
                    (19, 26, 37, 43),
                    limit_m=0.01,
                )
                # From the fitted layout's frame to the true one, by way of the head.
                move = np.linalg.inv(truth.head_transform()) @ fit.layout.head_transform()
                kept = rows[layout.placed[rows]]
                points = transformed(move, layout.positions[kept]) - origin
                found = localise(
                    fields[kept] / gains[kept], points, layout.orientations[kept] @ move[:3, :3].T
                )
                errors[name].append(np.median(millimetres(found, places)))
        for name, values in errors.items():
            yield Figure(f"{rig}, {name} layout: dipoles (mm)", values)


def cleaning(rooms: range) -> Iterator[Figure]:
    chains = {"default": (None, []), "hfc": ("filter,hfc", ["hfc.order=2"])}
    chains["sss"] = "filter,sss", ["sss.internal_order=6", "sss.external_order=2"]
    scenes = (SimulatorSettings(rig="wholehead", room=n, worn=True, **MISPLACED) for n in rooms)
    experiments = [Experiment(scene, 40, 40) for scene in scenes]

    def score(experiment: Experiment, config: Config, is_calibrated: bool) -> Score:
        layout, gains, rate = experiment.layout, 1.0, experiment.rate
        if is_calibrated:
            fitted = calibrated("wholehead", experiment.settings.room, True)[0]
            layout, gains = with_calibration(layout, fitted)
        spec = chain_spec_for(config, layout, rate)
        room = None if config.stages else fit_calibration(spec, experiment.empty / gains)
        clean = Pipeline(config, layout, rate, room)
        return experiment.score(lambda data: gains * clean(data / gains), 20)

    for chain, (stages, sets) in chains.items():
        for name in ("nominal", "calibrated"):
            config = load_config(None, stages, sets)
            scores = [score(each, config, name == "calibrated") for each in experiments]
            for measure, values in zip(Score._fields, zip(*scores, strict=True), strict=True):
                yield Figure(f"wholehead, worn, {chain}, {name} layout: {measure}", values)


def main() -> int:
    parts: dict[str, Callable[[range], Iterator[Figure]]] = {
        part.__name__: part for part in (movement, phantom, head, sensors, localisation, cleaning)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--rooms", type=int, default=3)
    arguments, missed = parser.parse_args(), False
    mne.set_log_level("error")
    print(Figure.HEADER)
    for name in arguments.parts or parts:
        for figure in parts[name](range(UNSEEN_ROOM, UNSEEN_ROOM + arguments.rooms)):
            print(figure, flush=True)
            missed |= figure.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
