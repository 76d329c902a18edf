"""Requests to stop, turned into SIGTERM. Windows itself can only kill a process.

A parent asks through a named event. A closed console, a log-off, a shutdown and `taskkill` each
announce themselves, and the first three end the process as soon as it has answered.
"""

# pyright: reportMissingModuleSource=false

import functools
import os
import secrets
import signal
import threading
from contextlib import suppress

import pywintypes
import win32api
import win32con
import win32event
import win32gui

_VARIABLE = "OPMD_STOP_EVENT"


class StopRequest:
    """A parent's means of stopping one child, which must be started with `environment`."""

    def __init__(self) -> None:
        name = f"opmd-stop-{secrets.token_hex(8)}-{os.getpid()}"
        self._event = win32event.CreateEvent(None, True, False, name)
        self.environment = {_VARIABLE: name}

    def send(self) -> None:
        win32event.SetEvent(self._event)


@functools.cache
def forward_as_sigterm() -> None:
    """From now on, raise SIGTERM at each request to stop."""
    win32api.SetConsoleCtrlHandler(_on_console_event, True)
    threading.Thread(target=_serve_window, name="session", daemon=True).start()
    # Removed, since a recorder that the viewer starts must outlive it.
    if name := os.environ.pop(_VARIABLE, None):
        threading.Thread(target=_await_parent, args=(name,), name="parent", daemon=True).start()


def _await_parent(name: str) -> None:
    """A parent that has died counts as asking: an orphan would keep the daemon's ports."""
    with suppress(pywintypes.error):
        parent = win32api.OpenProcess(win32con.SYNCHRONIZE, False, int(name.rpartition("-")[2]))
        event = win32event.OpenEvent(win32con.SYNCHRONIZE, False, name)
        win32event.WaitForMultipleObjects([event, parent], False, win32event.INFINITE)
    signal.raise_signal(signal.SIGTERM)


def _stop_before_answering() -> None:
    """Never returns. The main thread ends the process, or Windows does after about five seconds."""
    signal.raise_signal(signal.SIGTERM)
    threading.Event().wait()


def _on_console_event(event: int) -> bool:
    if event in (win32con.CTRL_CLOSE_EVENT, win32con.CTRL_SHUTDOWN_EVENT):
        _stop_before_answering()
    # Only a service is told here of a log-off, which is someone else's. The next handler, the C
    # library's, would make a SIGBREAK of it. Ctrl-C and Ctrl-Break are left to that one.
    return event == win32con.CTRL_LOGOFF_EVENT


def _serve_window() -> None:
    """A process that has loaded user32.dll hears of a log-off or shutdown only through a window."""

    def on_message(_window: int, message: int, ending: int, _reason: int) -> int:
        if message == win32con.WM_CLOSE:
            signal.raise_signal(signal.SIGTERM)
        elif ending:
            _stop_before_answering()
        return 0

    kind = win32gui.WNDCLASS()
    handlers = dict.fromkeys((win32con.WM_CLOSE, win32con.WM_ENDSESSION), on_message)
    kind.lpszClassName, kind.lpfnWndProc = "opmd", handlers  # type: ignore[misc]
    with suppress(pywintypes.error):  # With no desktop there is no session to end.
        win32gui.CreateWindow(win32gui.RegisterClass(kind), "opmd", 0, 0, 0, 0, 0, 0, 0, 0, None)
        win32gui.PumpMessages()
