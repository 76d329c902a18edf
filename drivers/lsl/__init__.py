"""Acquisition from a stream on Lab Streaming Layer (LSL).

`LslPeer` finds the stream and reads it. `parse_channels` reads its metadata, and a `GapFinder` its
time stamps.
"""

from .peer import LslPeer
from .settings import LslSettings

__all__ = ["LslPeer", "LslSettings"]
