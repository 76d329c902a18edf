"""The simulator as a source of samples."""

import time

import numpy as np

from ...core.block import Block
from ...core.events import Event
from ..base import Driver, SourceInfo
from .settings import SimulatorSettings
from .simulation import Simulation


class SimulatorDriver(Driver):
    """The driver of a `Simulation`. If it is paced, each block waits until its end is due."""

    def __init__(self, settings: SimulatorSettings, block_s: float = 0.01) -> None:
        self._settings = settings
        self._simulation = Simulation(settings)
        rate = self._simulation.rate
        self._size = max(1, round(block_s * rate))
        self._outages = [
            (round(span.start_s * rate), np.rint(span.end_s * rate))
            for span in settings.device_loss
        ]
        self._lost = False
        self._started: float | None = None

    def open(self) -> SourceInfo:
        simulation, settings = self._simulation, self._settings
        return SourceInfo(
            simulation.layout, simulation.rate, line_hz=settings.mains_hz, details=settings.details
        )

    def begin_empty_room(self, seconds: float) -> None:
        """Remove the subject from the helmet for a while, as a lab does to record its room."""
        simulation = self._simulation
        simulation.empty_until = simulation.position + round(seconds * simulation.rate)

    def read(self) -> Block:
        simulation = self._simulation
        first = simulation.position
        edges = [edge for outage in self._outages for edge in outage if edge > first]
        stop = int(min([first + self._size, *edges]))
        if self._started is None:
            self._started = time.perf_counter()
        if self._settings.paced:
            time.sleep(max(0.0, self._started + stop / simulation.rate - time.perf_counter()))
        data = simulation.next(stop - first).data.astype(np.float32)

        lost = any(start <= first < end for start, end in self._outages)
        events = ()
        if lost != self._lost:
            state = "lost" if lost else "running"
            events = (Event(first, "device", {"state": state, "detail": "simulated device loss"}),)
        self._lost = lost
        return Block(data[:, :0] if lost else data, first, events=events)
