"""Follows the daemon through its runs, in threads of its own."""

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


class DaemonConnection:
    """`live` is the newest run, `status` its last status, and `error` why no newer one came."""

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
                self._wake.wait(_STATUS_S)
                self._wake.clear()

    def _poll(self) -> None:
        status = self._control.request("status")
        if self.buffers is None or self.buffers.run != status["run"]:
            description = self._control.request("describe")
            if description["run"] != status["run"]:
                return
            self.buffers = buffers = RunBuffers(description)
            for stream in buffers.rings:
                held = status["streams"][stream]
                # The oldest samples of a full history would be gone before they were fetched.
                oldest = held["start"] and min(held["start"] + round(buffers.rate), held["stop"])
                start = max(oldest, held["stop"] - round(_LOOK_BACK_S * buffers.rate))
                arguments = (buffers, stream, start)
                threading.Thread(target=self._pump, args=arguments, daemon=True).start()
        if self.error is not None:
            log.info("The daemon at %s answers.", self._control.address)
        self.status, self.error = status, None

    def _pump(self, buffers: RunBuffers, stream: str, start: int) -> None:
        """Copy one stream into `live` until that run is over."""
        address, key = self._control.address, self._control.key
        while self._wants(buffers):
            position = max(start, buffers.rings[stream].stop)
            try:
                with Subscriber(stream, address, key=key, start=position) as subscriber:
                    while self._wants(buffers):
                        block = subscriber.read(_STATUS_S)
                        if subscriber.run != buffers.run:
                            return
                        if block is not None:
                            buffers.take(stream, block)
            except DaemonTimeout:
                continue
            except OpmdError as error:
                log.warning("The stream %s broke off. %s", stream, error)
                self._closed.wait(_SILENCE_S)

    def _wants(self, buffers: RunBuffers) -> bool:
        return self.buffers is buffers and not self._closed.is_set()
