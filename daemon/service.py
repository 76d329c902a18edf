"""The life of the daemon: start, answer, stop."""

import gc
import logging
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from threadpoolctl import threadpool_limits

from ..core.address import Address
from ..core.errors import ConfigError
from ..core.keys import Role, require_keys
from ..core.signals import stop_on_signals
from ..core.systemd import Notifier
from ..core.wire import ASKED_TO_STOP, SOURCE_ENDED
from ..drivers.base import Driver
from ..drivers.factory import driver_for
from ..pipeline.config.schema import Config
from ..pipeline.describe import describe_chains, describe_layout
from .realtime.runtime import Runtime, Workers
from .realtime.supervisor import RuntimeSupervisor, SourceHung
from .realtime.worker import Priority, Worker
from .server.handlers import RequestHandlers
from .server.sockets import Sockets
from .server.state import StateStore
from .server.status import StatusReporter

log = logging.getLogger(__name__)

_POLL_S = 0.1
_STATUS_S = 1.0
_QUIET_S = 1.0
_LINGER_S = 10.0
# How long another thread can keep the interpreter from acquisition. Python's own is 5 ms.
_SWITCH_S = 2e-4


def check_exposure(config: Config) -> None:
    """Refuse to be open to other machines unless the configuration says how."""
    metrics, security = config.metrics, config.security
    remedy = "name their folder in security.keys; or set security.insecure=true to let anyone in"
    require_keys(Address.parse(config.address), security.keys, security.insecure, remedy)
    exposed = metrics.port and not Address(metrics.host, metrics.port).is_loopback
    if exposed and not security.insecure:
        raise ConfigError(
            f"Other machines can reach the metrics on {metrics.host}, which have no keys. Use "
            "127.0.0.1, or set security.insecure=true."
        )


def serve(config: Config) -> None:
    """Run the daemon until a signal or the end of its source."""
    check_exposure(config)
    with stop_on_signals() as stop:
        while not stop.is_set():
            try:
                return _serve_one_run(config, stop)
            except SourceHung as error:
                log.error("%s It is opened again, and a new run begins.", error)


def _serve_one_run(config: Config, stop: threading.Event) -> None:
    with ExitStack() as stack:
        calibration = config.load_calibration()
        driver = driver_for(config)
        sockets = stack.enter_context(
            closing(Sockets(Address.parse(config.address), config.security.keys))
        )
        store = stack.enter_context(closing(StateStore(config, calibration)))
        workers = _start_workers(config, stack)
        stack.callback(_close, driver)
        runtime = Runtime(config, calibration, driver, sockets.data, workers, store.restore)
        stack.callback(runtime.calibrator.close)
        service = _Service(runtime, sockets, store, stack)
        stack.enter_context(threadpool_limits(1))
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_S)
        # A full collection would otherwise walk every imported module, for tens of milliseconds.
        gc.freeze()
        stack.callback(gc.unfreeze)
        service.run(stop)


def _start_workers(config: Config, stack: ExitStack) -> Workers:
    """Before the driver opens, so that their imports run meanwhile."""

    def start(name: str, priority: Priority) -> Worker[Any]:
        return stack.enter_context(closing(Worker(name, priority)))

    learner = start("learner", "lowest") if config.may_learn else None
    return Workers(start("clean", "lower"), learner)


def _close(driver: Driver) -> None:
    """A driver that hangs in `read` may hang here too."""
    closer = threading.Thread(target=driver.close, name="closing", daemon=True)
    closer.start()
    closer.join(_LINGER_S)


class _Service:
    """The main thread's loop: it answers requests, publishes the status, and shuts down."""

    def __init__(
        self, runtime: Runtime, sockets: Sockets, store: StateStore, stack: ExitStack
    ) -> None:
        self._runtime, self._sockets, self._store = runtime, sockets, store
        self._supervisor = stack.enter_context(RuntimeSupervisor(runtime))
        self._reporter = StatusReporter(
            runtime,
            lambda: sockets.subscribers,
            store.state.recorders,
            lambda: [*self._supervisor.warnings(), *store.warnings()],
        )
        self._handlers = RequestHandlers(runtime, self._reporter)
        self._notifier = Notifier()
        channels = describe_layout(runtime.spec.layout, runtime.source.rate)
        self._serving = f"Serving {channels} on {runtime.config.address}."
        self._started = time.monotonic()
        self._next_status = 0.0
        self._warned: list[str] = []
        self._status = self._reporter.status()
        if port := runtime.config.metrics.port:
            from .server.prometheus import Metrics

            stack.callback(Metrics(runtime, lambda: self._status).serve(port))

    def run(self, stop: threading.Event) -> None:
        acquisition = self._runtime.acquisition
        self._runtime.start()
        try:
            self._log_start()
            while acquisition.running and not stop.is_set():
                self._serve_once(_POLL_S)
            if stop.is_set() or not acquisition.error:
                self._store.discard()
        finally:
            self._shut_down(ASKED_TO_STOP if stop.is_set() else SOURCE_ENDED, stop)
        if acquisition.error:
            raise acquisition.error
        log.info("Stopped at sample %d: %s.", self._runtime.raw.stop, self._reporter.reason)

    def _shut_down(self, reason: str, stop: threading.Event) -> None:
        """Flush, say so, and answer while clients take the tail. A second Ctrl-C cuts it short."""
        if not isinstance(self._runtime.acquisition.error, SourceHung):
            self._notifier.stopping()
        began = time.monotonic()
        unheard = not self._sockets.subscribers and reason == SOURCE_ENDED
        with stop_on_signals() as again:

            def pause() -> bool:
                self._serve_once(0.01)
                # One Ctrl-C can arrive twice: from the terminal, and again from a parent process.
                return not again.is_set() or time.monotonic() - began < _QUIET_S

            self._runtime.drain(pause)
            self._reporter.reason = str(self._runtime.acquisition.error or reason)
            self._report()
            final = time.monotonic()
            if unheard and not self._runtime.acquisition.error:
                final = self._await_latecomer(began, pause)
            while self._awaited(final) and pause():
                pass
            if again.is_set():
                stop.set()

    def _await_latecomer(self, ended: float, pause: Callable[[], bool]) -> float:
        """A short replay is over before a client can start. Wait for one, and return the time."""
        if (left_s := self._started + _LINGER_S - time.monotonic()) > _QUIET_S:
            log.info("The replay is over. `opmd record` can still take it for %.0f s.", left_s)
        while self._handlers.last_read < ended and time.monotonic() < self._started + _LINGER_S:
            if not pause():
                break
        return time.monotonic()

    def _awaited(self, final: float) -> bool:
        """Whether a client may still want something of the run that ended at `final`."""
        now = time.monotonic()
        asking = now - max(final, self._handlers.last_read) < _QUIET_S
        recording = bool(self._reporter.recorders.present())
        calibrating = self._runtime.calibrator.progress()
        present = (
            self._sockets.subscribers > 0
            or (calibrating or {}).get("state") == "failed"
            or self._reporter.reason == SOURCE_ENDED  # A client may be about to subscribe.
        )
        return now - final < _LINGER_S and present and (asking or recording)

    def _log_start(self) -> None:
        runtime, source = self._runtime, self._runtime.source
        statuses = {name: consumer.chain_status for name, consumer in runtime.streams.items()}
        log.info("%s", self._serving)
        for line in describe_chains(statuses, source.rate, source.delay_s):
            log.info("%s", line)
        history_s = runtime.raw.capacity / source.rate
        if history_s < 0.99 * runtime.config.history.seconds:
            log.info("history.max_bytes limits the history to %.0f s.", history_s)
        self._notifier.ready(self._serving)

    def _serve_once(self, wait_s: float) -> None:
        """Answer a request, and do what is due."""
        until_status = max(0.0, self._next_status - time.monotonic())
        self._sockets.answer(self._answer, min(wait_s, until_status))
        if time.monotonic() >= self._next_status:
            self._supervisor.check()
            self._save_state()
            self._report()
            self._runtime.publisher.discard_incoming()
            self._runtime.forget()
        if self._runtime.alive:
            self._notifier.alive()

    def _answer(self, body: list[bytes], role: Role | None, keys: tuple[str, ...]) -> list[bytes]:
        """What a client has been told survives a crash in the next instant."""
        reply = self._handlers.handle(body, role, keys)
        self._save_state()
        return reply

    def _save_state(self) -> None:
        self._store.update(self._runtime.choices(), self._reporter.recorders.known())

    def _report(self) -> None:
        self._next_status = time.monotonic() + _STATUS_S
        self._status = status = self._reporter.status()
        self._runtime.publisher.publish_status(status)
        if (warnings := status["warnings"]) != self._warned:
            # A consumer has logged its own failure.
            logged = {consumer.recent_failure for consumer in self._runtime.consumers}
            for warning in warnings:
                if warning not in self._warned and warning not in logged:
                    log.warning("Warning: %s", warning)
            self._warned = warnings
            self._notifier.status(" ".join([self._serving, *warnings[:1]]))
