"""The errors of a lost device. Unlike `faults`, this module does not import `nidaqmx`."""

from ...core.errors import ConfigError, OpmdError


class DeviceError(OpmdError):
    """A failure that building the task again may cure."""

    def __init__(self, message: str, reason: str = "device") -> None:
        super().__init__(message)
        self.reason = reason
        """`overrun`, `stall`, `server` or `device`."""


class UnknownDeviceError(ConfigError):
    """A device name that NI-DAQmx does not know: wrong at the start, and later not back yet."""
