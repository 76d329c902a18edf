"""Clients of a running daemon: the Python API, the recorder, the viewer, the relay and LSL."""

from .control import Control, DaemonTimeout, Refused
from .epochs import Averages, Epoch
from .subscriber import Subscriber

__all__ = ["Averages", "Control", "DaemonTimeout", "Epoch", "Refused", "Subscriber"]
