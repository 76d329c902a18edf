"""A simulated rig in a noisy room, whose brain signal and sensor noise are known.

`Simulation` adds the fields of the `Dipoles` of the brain, the body and the room, and passes them
through a `SensorModel`. Positions are in metres from the centre of the head.

The amplitudes, spectra and sensor errors are assumptions, chosen by judgement and not fitted to
recordings. The brain's amplitudes and depths and the rigs' geometry were then tuned, so that
regression, HFC and SSP get the scores that were known for them beforehand. Those of
a worn helmet follow published spectra and sensor data where there are any.
"""

from .driver import SimulatorDriver
from .settings import SimulatorSettings
from .simulation import Parts, Simulation

__all__ = ["Parts", "Simulation", "SimulatorDriver", "SimulatorSettings"]
