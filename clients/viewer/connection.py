"""The viewer's connection to the daemon."""

import logging
import threading
from typing import Self

import zmq

from ...core.errors import OpmdError
from ...core.wire import Message
from ..control import Control, DaemonTimeout
from ..subscriber import Subscriber
from .buffers import RunBuffers

log = logging.getLogger(__name__)

_STATUS_S = 0.5
_SILENCE_S = 2.5
_LOOK_BACK_S = 60.0
_INTERNAL_ERROR = "The viewer cannot read the daemon's status. Its terminal says why."


class DaemonConnection:
    """Threads that poll the daemon's status and buffer its streams, through any restart.

    `buffers` are those of the newest daemon, `status` is its last status, and `error` says why no
    newer one came.
    """

    def __init__(self, control: Control) -> None:
        self.buffers: RunBuffers | None = None
        self.status: Message | None = None
        self.error: str | None = None
        self._control = Control(control.address, control.key, _SILENCE_S)
        # A key that cannot be read is the user's mistake, and no reason to wait for a daemon.
        self._control.connect(zmq.SUB, control.address.data).close()
        self._closed = threading.Event()
        self._wake = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="status", daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._wake.set()
        self._watcher.join(_STATUS_S)

    def refresh(self) -> None:
        """Ask for the status now, because the operator has just changed it."""
        self._wake.set()

    def _watch(self) -> None:
        with self._control:
            while not self._closed.is_set():
                try:
                    self._poll()
                except OpmdError as error:
                    if self.error is None:
                        log.warning("%s The viewer keeps trying.", error)
                    self.error = str(error)
                except Exception:  # Or the page would show the last status as the present one.
                    if self.error != _INTERNAL_ERROR:
                        log.exception("The viewer could not read the daemon's status.")
                    self.error = _INTERNAL_ERROR
                self._wake.wait(_STATUS_S)
                self._wake.clear()

    def _poll(self) -> None:
        status = self._control.request("status")
        if self.status is None or _chain_state(status) != _chain_state(self.status):
            description = self._control.request("describe")
            if description["run"] != status["run"]:
                return
            if self.buffers and self.buffers.run_id == status["run"]:
                self.buffers.description = description
            else:
                self._start_streams(RunBuffers(description), status)
        if self.error is not None:
            log.info("The daemon at %s answers.", self._control.address)
        self.status, self.error = status, None

    def _start_streams(self, buffers: RunBuffers, status: Message) -> None:
        self.buffers = buffers
        for stream in buffers.rings:
            first, stop = (status["streams"][stream][end] for end in ("start", "stop"))
            # The oldest samples of a full history would be gone before they were fetched.
            oldest = first and min(first + round(buffers.rate), stop)
            start = max(oldest, stop - round(_LOOK_BACK_S * buffers.rate))
            threading.Thread(target=self._pump, args=(buffers, stream, start), daemon=True).start()

    def _pump(self, buffers: RunBuffers, stream: str, start: int) -> None:
        """Copy one stream into `buffers` until their daemon is gone."""
        address, key = self._control.address, self._control.key
        while self._wants(buffers):
            position = max(start, buffers.rings[stream].stop)
            try:
                with Subscriber(stream, address, key=key, start=position) as subscriber:
                    while self._wants(buffers):
                        block = subscriber.read(_STATUS_S)
                        if subscriber.run != buffers.run_id:
                            return
                        if block is not None:
                            buffers.process(stream, block)
            except DaemonTimeout:
                continue
            except Exception as error:
                internal = not isinstance(error, OpmdError)
                log.warning("The stream %s broke off. %s", stream, error, exc_info=internal)
                self._closed.wait(_SILENCE_S)

    def _wants(self, buffers: RunBuffers) -> bool:
        return self.buffers is buffers and not self._closed.is_set()


def _chain_state(status: Message) -> tuple[object, ...]:
    """The part of a status that changes with the daemon, or with the stages at work."""
    return status["run"], status["aside"], (status["calibrating"] or {}).get("sample")
