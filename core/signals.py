"""Signal handlers that turn Ctrl-C and SIGTERM into a request for an orderly stop."""

import signal
import threading
from collections.abc import Generator
from contextlib import contextmanager

# SIGBREAK exists only on Windows, and SIGHUP (a closed terminal) only elsewhere.
_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")
_SET_TIMEOUT_S = 0.1


@contextmanager
def stop_on_signals() -> Generator[threading.Event]:
    """Yield an event that a signal sets. Only the main thread may call it."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # The code that the signal interrupted may hold the event's lock, in `wait` or in `set`.
        setter = threading.Thread(target=stop.set, daemon=True)
        setter.start()
        setter.join(_SET_TIMEOUT_S)

    previous = {}
    for name in _NAMES:
        number = getattr(signal, name, None)
        under_nohup = name == "SIGHUP" and number and signal.getsignal(number) == signal.SIG_IGN
        if number and not under_nohup:
            previous[number] = signal.signal(number, handle)
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
