"""A short simulated recording, cleaned by the daemon's own pipeline and scored."""

from dataclasses import astuple
from functools import cache

from scipy import signal

from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.offline.scoring import SimulatedRecording, clean_array
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.runner import Runner


def resampled(data, down):
    return data if down == 1 else signal.resample_poly(data, 1, down, axis=1, padtype="line")


@cache
def calibration_of(empty_room, down=1):
    empty = Simulation(empty_room)
    data = resampled(empty.next(round(30 * empty.rate)).data, down)
    return fit_calibration(ChainSpec(empty.layout, empty.rate / down), data)


class Scene(SimulatedRecording):
    """A simulated recording, with the calibration of its rig's empty room.

    Both are resampled to the rig's rate over `down`, which makes a test quicker.
    """

    def __init__(self, rig, seconds, calibrated=True, down=1, **settings):
        settings = SimulatorSettings(rig=rig, **settings)
        super().__init__(settings, seconds)
        if down > 1:
            self.parts = type(self.parts)(*(resampled(x, down) for x in astuple(self.parts)))
            self.rate, self.settled = self.rate / down, self.settled // down
        self.calibration = calibration_of(settings.empty_room(), down) if calibrated else None

    def clean(self, *sets, data=None, stream="clean", stages=None):
        """Afterwards `runner` has the chain and its events."""
        config = load_config(stages=stages, sets=sets)
        self.runner = Runner(config, self.layout, self.rate, stream, self.calibration)
        return clean_array(self.runner, self.parts.data if data is None else data)

    def events(self, kind):
        return [event for event in self.runner.events if event.kind == kind]

    def notes(self):
        return [note for stage in self.runner.chain.describe() for note in stage["notes"]]

    def scores(self, start_s, *sets, **options):
        """Error and distortion."""
        return self.score(lambda data: self.clean(*sets, data=data, **options), start_s)
