"""Control of QuSpin QZFM sensors over their serial ports.

`SensorControl` gives a `SensorRequest` to each sensor's `Supervisor`, which runs the steps of a
`Procedure` on its `Sensor` and publishes each `SensorChange`.
"""

from .control import SensorControl
from .settings import QuspinSettings

__all__ = ["QuspinSettings", "SensorControl"]
