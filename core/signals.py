"""Signal handlers: an orderly stop, an orderly exit, and work that no signal may cut in two."""

import signal
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import contextmanager

# Those that end a process by default, and that come from outside it. SIGBREAK exists only on
# Windows, and SIGHUP (a closed terminal) and those after it only elsewhere.
_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM")
_NAMES += ("SIGVTALRM", "SIGPROF", "SIGXCPU", "SIGPWR", "SIGPOLL")
_ENDING: list[int] = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_SET_TIMEOUT_S = 0.1


@contextmanager
def stop_on_signals() -> Generator[threading.Event]:
    """Yield an event that a signal sets. Only the main thread may call it."""
    stop = threading.Event()

    def handle(_: int) -> None:
        # The code that the signal interrupted may hold the event's lock, in `wait` or in `set`.
        setter = threading.Thread(target=stop.set, daemon=True)
        setter.start()
        setter.join(_SET_TIMEOUT_S)

    with _handled(handle):
        _hear_windows()
        yield stop


def exit_on_signals() -> None:
    """Make every signal unwind the stack as Ctrl-C does, so that unfinished output is removed."""

    def leave(number: int, _: object) -> None:
        # A terminal that closes sends two, and the second must not cut the unwinding short.
        for each in taken:
            signal.signal(each, lambda *_: None)
        sys.exit(128 + number)

    taken = [number for number in _ENDING if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, leave)
    _hear_windows()


@contextmanager
def signals_deferred() -> Generator[None]:
    """Hold signals back until the block ends. Other threads than the main one get none anyway."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    try:
        with _handled(caught.append):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)


@contextmanager
def ignoring_sigint() -> Generator[None]:
    """Ignore SIGINT while spawning, so that the child inherits SIG_IGN."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _hear_windows() -> None:
    if sys.platform == "win32":
        from .windows.stop_requests import forward_as_sigterm

        forward_as_sigterm()


@contextmanager
def _handled(handle: Callable[[int], None]) -> Generator[None]:
    previous = {}
    try:
        for number in _ENDING:
            handler = signal.getsignal(number)
            # As under nohup. A shell also ignores SIGINT for its background jobs, unasked.
            ignored = handler == signal.SIG_IGN and number != signal.SIGINT
            if handler is not None and not ignored:
                previous[number] = handler
                signal.signal(number, lambda number, _: handle(number))
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
