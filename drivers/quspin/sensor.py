"""One sensor's serial port."""

import errno
import math
import time
from types import ModuleType
from typing import Any

from ...core.errors import ConfigError, OpmdError
from .protocol import BAUD, Parser

_SILENT_AFTER_S = 3.0


class SensorError(OpmdError):
    """The failure of one sensor. The others go on."""


def import_serial() -> ModuleType:
    try:
        import serial
    except ImportError as error:
        raise ConfigError("Sensor control needs an extra: pip install 'opmd[quspin]'.") from error
    return serial


class Sensor:
    """The serial connection to one sensor. It never blocks, so one thread can serve them all."""

    def __init__(self, name: str, port: str) -> None:
        self.name, self.port = name, port
        self.parser = Parser()
        self._serial: Any = None
        self._reported_at = -math.inf

    @property
    def responding(self) -> bool:
        return time.perf_counter() - self._reported_at < _SILENT_AFTER_S

    def open(self) -> None:
        if self._serial is not None:
            return
        try:
            # Exclusive, since two readers would each get half of every line.
            self._serial = import_serial().Serial(
                self.port, BAUD, timeout=0, write_timeout=1, exclusive=True
            )
        except Exception as error:  # pyserial lets `termios.error` through, which is no OSError.
            raise SensorError(f"Cannot open {self.port}: {_explain_open_error(error)}") from error

    def close(self) -> None:
        serial, self._serial = self._serial, None
        self.parser, self._reported_at = Parser(), -math.inf
        if serial is not None:
            serial.close()

    def poll(self) -> None:
        if self._serial is None:
            return
        reports = self.parser.reports
        try:
            self.parser.process(self._serial.read(4096))
        except OSError as error:
            raise self._unplugged() from error
        if self.parser.reports > reports:
            self._reported_at = time.perf_counter()

    def send(self, command: bytes) -> None:
        """Send a command. Earlier messages are dropped, so that none is mistaken for the reply."""
        self.poll()
        self.parser.messages.clear()
        if self._serial is None:
            raise self._unplugged()
        try:
            self._serial.write(command)
        except OSError as error:
            raise self._unplugged() from error

    def _unplugged(self) -> SensorError:
        self.close()
        return SensorError(f"{self.port} went away. Check the sensor's USB cable.")


def _explain_open_error(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.EACCES:
        return "permission denied. Join the group that owns it, usually `dialout`."
    # On Windows pyserial keeps no error number, and a port in use is "access denied".
    if number in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return (
            "it is in use. Close QuSpin's program; if the daemon has the port, "
            "leave out --config and --port to go through it."
        )
    if number == errno.ENOENT or "FileNotFoundError" in str(error):
        return "there is no such port. `opmd devices` lists them."
    return f"{error}. `opmd devices` lists the ports."
