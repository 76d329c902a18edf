"""A short simulated recording, cleaned by the daemon's own pipeline and scored."""

from functools import cache

from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.offline.scoring import SimulatedRecording, clean_array
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.runner import Runner


@cache
def calibration_of(empty_room):
    empty = Simulation(empty_room)
    return fit_calibration(
        ChainSpec(empty.layout, empty.rate), empty.next(round(30 * empty.rate)).data
    )


class Scene(SimulatedRecording):
    """A simulated recording, with the calibration of its rig's empty room."""

    def __init__(self, rig, seconds, calibrated=True, **settings):
        settings = SimulatorSettings(rig=rig, **settings)
        super().__init__(settings, seconds)
        self.calibration = calibration_of(settings.empty_room()) if calibrated else None

    def clean(self, *sets, data=None, stream="clean", stages=None):
        """Afterwards `runner` has the chain and its events."""
        config = load_config(stages=stages, sets=sets)
        self.runner = Runner(config, self.layout, self.rate, stream, self.calibration)
        return clean_array(self.runner, self.parts.data if data is None else data)

    def events(self, kind):
        return [event for event in self.runner.events if event.kind == kind]

    def scores(self, start_s, *sets, **options):
        """Error and distortion."""
        return self.score(lambda data: self.clean(*sets, data=data, **options), start_s)
