"""Acquisition from QuSpin's Neuro-1 over TCP, and control of its sensors.

A `FrameParser` cuts each port's bytes into frames. `Neuro1Peer` turns those of the sample port
into chunks. `Neuro1Control` follows the status port, and sends commands.
"""

from .channels import predict_source
from .control import Neuro1Control
from .driver import Neuro1Driver
from .frames import FRAME_S
from .settings import FASTEST_RATE, Neuro1Settings

__all__ = [
    "FASTEST_RATE",
    "FRAME_S",
    "Neuro1Control",
    "Neuro1Driver",
    "Neuro1Settings",
    "predict_source",
]
