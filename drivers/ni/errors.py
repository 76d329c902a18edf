"""The errors of a lost device. Unlike `faults`, this module does not import `nidaqmx`."""

from ...core.errors import ConfigError, OpmdError


class DeviceError(OpmdError):
    """A failure that building the task again may cure."""

    def __init__(self, message: str, reason: str = "device", code: int | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        """`overrun`, `stall`, `server` or `device`."""
        self.code = code
        """NI-DAQmx's, if the error is one of its own."""


class SettingsRefusedError(ConfigError):
    """NI-DAQmx's refusal of a task's settings."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


class MissingInputError(SettingsRefusedError):
    """An input that a module lacks, or seems to lack while its chassis starts up."""


class UnknownDeviceError(SettingsRefusedError):
    """A module's name that NI-DAQmx does not know, while it lists an NI-9205 by another."""
