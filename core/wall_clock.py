"""The wall clock, at a resolution of a microsecond or better on every platform."""

import sys
import time

if sys.platform == "win32" and sys.version_info < (3, 13):
    # There `time.time_ns` moves in steps of 15.6 ms, which is longer than a block.
    import ctypes

    _UNIX_EPOCH_TICKS = 116_444_736_000_000_000  # A FILETIME counts 100 ns from 1601.
    # PyDLL keeps the interpreter lock, so that no other thread delays the reading.
    _precise_time = ctypes.PyDLL("kernel32").GetSystemTimePreciseAsFileTime
    _precise_time.restype = None

    def wall_ns() -> int:
        """Unix nanoseconds. Use it for every time that is compared with a sample's."""
        ticks = ctypes.c_uint64()
        _precise_time(ctypes.byref(ticks))
        return (ticks.value - _UNIX_EPOCH_TICKS) * 100

else:

    def wall_ns() -> int:
        """Unix nanoseconds. Use it for every time that is compared with a sample's."""
        return time.time_ns()
