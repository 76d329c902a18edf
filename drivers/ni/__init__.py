"""QuSpin sensors through NI-9205 modules, with the local NI-DAQmx or NI's gRPC device server."""

from .driver import NiDriver
from .front_end import describe_front_end, predict_source
from .settings import NiSettings

__all__ = ["NiDriver", "NiSettings", "describe_front_end", "predict_source"]
