"""The receiving end of `core.systemd.Notifier`, for a machine without systemd."""

import math
import socket
from contextlib import suppress

from ...core.systemd import LOOPBACK


class ServiceWatchdog:
    """A deadline that a command must keep putting off, from when it reports ready until it stops.

    Time passes only in `wait`, so that a machine that was asleep does not look like a hang.
    """

    def __init__(self, timeout_s: float, stop_timeout_s: float) -> None:
        self._allowed_s = {b"READY=1": timeout_s, b"WATCHDOG=1": timeout_s}
        self._allowed_s[b"STOPPING=1"] = stop_timeout_s
        self._left_s = math.inf
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind((LOOPBACK, 0))
        self.environment = {
            "NOTIFY_SOCKET": f"{LOOPBACK}:{self._socket.getsockname()[1]}",
            "WATCHDOG_USEC": str(round(timeout_s * 1e6)),
        }

    @property
    def expired(self) -> bool:
        return self._left_s <= 0

    def wait(self, seconds: float) -> None:
        """Take one notification, or else let the time pass."""
        self._socket.settimeout(seconds)
        # Windows reports a notification that is too long, such as a status, as an error.
        with suppress(OSError):
            try:
                self._left_s = self._allowed_s.get(self._socket.recv(4096), self._left_s)
            except TimeoutError:
                self._left_s -= seconds

    def close(self) -> None:
        self._socket.close()
