"""Notifications and log format for systemd. Without a service manager, they have no effect.

The host of the Windows service takes the same notifications, on a UDP port of the loopback address.
"""

import logging
import os
import socket
import sys
import time

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class Notifier:
    """The sending end of sd_notify(3)."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        host, _, port = address.partition(":")
        self._target: tuple[int, str | tuple[str, int]] | None = None
        if host == LOOPBACK and port.isdecimal():
            self._target = socket.AF_INET, (host, int(port))
        elif address and sys.platform != "win32":
            # A leading @ stands for the zero byte of Linux's abstract namespace.
            self._target = socket.AF_UNIX, "\0" + address[1:] if address[0] == "@" else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        watched = period_us.isdecimal() and os.environ.get("WATCHDOG_PID") in (
            None,
            str(os.getpid()),
        )
        self._feed_every_s = min(int(period_us) / 4e6, 1.0) if watched else None
        self._next_feed = 0.0

    def ready(self, status: str) -> None:
        self._send("READY=1")
        self.status(status)

    def status(self, text: str) -> None:
        """Set the line that `systemctl status` shows."""
        self._send("STATUS=" + " ".join(text.split()))

    def alive(self) -> None:
        """Feed the watchdog. Call it as often as you like, but only while the work goes on."""
        if self._feed_every_s is not None and (now := time.monotonic()) >= self._next_feed:
            self._next_feed = now + self._feed_every_s
            self._send("WATCHDOG=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, message: str) -> None:
        if self._target is None:
            return
        family, address = self._target
        try:
            with socket.socket(family, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(message.encode(errors="replace"), address)
        except OSError as error:
            log.debug("Cannot notify the service manager: %s", error)


class _JournalFormatter(logging.Formatter):
    """A log format that puts the syslog priority before each line, as sd-daemon(3) describes."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_PRIORITIES.get(record.levelno, 7)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


def log_to_journal() -> bool:
    """If standard error is the journal, mark each line with its priority, and return true."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (AttributeError, OSError):
        return False
    if os.environ.get("JOURNAL_STREAM") != f"{stream.st_dev}:{stream.st_ino}":
        return False
    for handler in logging.getLogger().handlers:
        handler.setFormatter(_JournalFormatter())
    return True
