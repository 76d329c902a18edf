"""The priority of the daemon's process."""

import sys

import psutil


def raise_priority() -> None:
    """Put this process before ordinary programs, such as the viewer's browser. Any user may."""
    assert sys.platform == "win32"
    process = psutil.Process()
    if process.nice() not in (psutil.HIGH_PRIORITY_CLASS, psutil.REALTIME_PRIORITY_CLASS):
        process.nice(psutil.ABOVE_NORMAL_PRIORITY_CLASS)
