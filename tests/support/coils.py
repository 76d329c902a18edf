"""Simulated runs of coils."""

from dataclasses import replace
from functools import cache

import numpy as np

from opmd.core.frames import as_vector, transformed
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.offline.coils.data import CoilData


@cache
def coil_run(seconds, **settings):
    """The data, and the true layout. Callers share the samples, and must not alter them."""
    simulation = Simulation(SimulatorSettings(**settings))
    samples = simulation.next(round(seconds * simulation.rate)).data.astype(np.float32)
    return CoilData(simulation.layout, simulation.rate, samples), simulation.true_layout()


def scalp_error_mm(layout, truth):
    """How far the two transforms put the median point of the scalp apart."""
    ours, true = (transformed(x.head_transform(), truth.head_shape) for x in (layout, truth))
    return 1e3 * np.median(np.linalg.norm(ours - true, axis=1))


def with_sensors(layout, positions=np.eye(4), axes=None):  # noqa: B008
    """The layout with a 4 × 4 matrix applied to its positions, and it or another to its axes."""
    turn = (positions if axes is None else axes)[:3, :3]
    channels = (
        replace(
            c,
            position=as_vector(transformed(positions, c.position)[0]),
            orientation=as_vector(turn @ c.orientation / np.linalg.norm(turn @ c.orientation)),
        )
        if c.is_placed
        else c
        for c in layout.channels
    )
    return replace(layout, channels=tuple(channels))


def with_points(layout, matrix):
    """The layout with a 4 × 4 matrix applied to the head's points, and no transform of its own."""

    def moved(points):
        return tuple(map(as_vector, transformed(matrix, list(points))))

    fiducials = dict(zip(layout.fiducials, moved(layout.fiducials.values()), strict=True))
    coils, shape = moved(layout.head_coils), moved(layout.head_shape)
    return replace(
        layout, fiducials=fiducials, head_coils=coils, head_shape=shape, device_to_head=None
    )
