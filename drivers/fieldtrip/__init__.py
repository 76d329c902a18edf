"""Acquisition from a FieldTrip buffer.

`BufferClient` speaks version 1 of the protocol. `FieldTripPeer` follows the buffer's counts with
it, and `describe_header` finds the channels in the header's chunks.
"""

from .peer import FieldTripPeer
from .settings import FieldTripSettings

__all__ = ["FieldTripPeer", "FieldTripSettings"]
