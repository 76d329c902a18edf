"""Acquisition of QuSpin sensors through NI-9205 modules, locally or over NI's gRPC server.

`NiDriver` keeps a `Task` (NI-DAQmx) running, on a server or in a `LibraryProcess`. A `TaskReader`
reads its volts and decimates them as the `FrontEnd` says, and a `Scaler` turns them into tesla.
"""

from .driver import NiDriver
from .front_end import describe_front_end, predict_source
from .settings import NiSettings

__all__ = ["NiDriver", "NiSettings", "describe_front_end", "predict_source"]
