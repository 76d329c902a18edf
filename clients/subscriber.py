"""The subscriber: one of the daemon's streams as NumPy blocks, with no silent loss."""

import logging
import math
import time
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import zmq

from ..core import wire
from ..core.address import Address
from ..core.block import Block
from ..core.errors import ConfigError, suggest
from ..core.events import Event
from ..core.layout import Layout
from .control import POLL_S, Control, DaemonTimeout
from .epochs import Epoch, Epocher
from .event_queue import EventQueue
from .history_client import TO_THE_END, HistoryClient, RunEnded

if TYPE_CHECKING:
    import mne

log = logging.getLogger(__name__)

_ANSWER_S = 5.0
_RESTART_S = 60.0
_FETCH_BYTES = 2**21
"""Enough to catch up in a few round trips, and too little to hold the daemon up."""
_BACKLOG = 500
"""Messages. A queue this long may have been full, and then its last block is not the newest."""


class Subscriber(AbstractContextManager["Subscriber"]):
    """A reader of one stream, which yields each sample once and in order, or a ``gap`` event.

    Iterate over it for blocks. ``block.data`` is float32, (n_channels, n_samples), in tesla. An
    event comes with the block that contains its sample, or with the next block if it was published
    later. After a restart of the daemon the blocks go on from the new sample 0, which bears a
    ``device`` event with the state ``new-run``.

    A subscriber belongs to one thread. Close it, or use it in ``with``.

    Parameters
    ----------
    stream : "raw" | "fast" | "clean"
        The stream to read.
    address : str | None
        ``"HOST:PORT"`` of a daemon or a relay. By default ``OPMD_ADDRESS``, or else
        ``"127.0.0.1:5570"``.
    key : path-like | None
        A client's ``.key_secret`` file. By default ``OPMD_KEY``, or else none.
    timeout : float | None
        The silence in seconds that raises `DaemonTimeout`. By default 5 s at first, and 60 s once
        connected. ``math.inf`` waits for ever.
    newest : bool
        Whether to skip the blocks that queued up since the last one, for feedback. Events are kept.
    start : int | None
        The index of the first sample, which is fetched from the daemon's history. By default the
        present. It cannot go with `newest`.

    Attributes
    ----------
    layout : Layout
        The channels, in the order of the rows.
    rate : float
        The sampling rate in Hz.
    delay : float
        The stream's declared delay in seconds.
    run : str
        The identifier of this lifetime of the daemon. It changes at a restart.
    position : int
        The index of the next sample that is due.
    status : dict
        The daemon's latest status that `read` has come across.
    description : dict
        The daemon's answer to ``describe``, from when this subscriber joined it.
    control : Control
        A client for requests to the same daemon.

    Raises
    ------
    DaemonTimeout
        If no daemon answers.
    OpmdError
        If the daemon has no such stream, or an argument is invalid.

    Examples
    --------
    >>> for block in Subscriber("clean"):
    ...     print(block.first, block.data.shape, block.events)
    """

    def __init__(
        self,
        stream: str = "clean",
        address: str | Address | None = None,
        *,
        key: str | Path | None = None,
        timeout: float | None = None,
        newest: bool = False,
        start: int | None = None,
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise ConfigError("The timeout must be above 0 s. Use math.inf to wait for ever.")
        if start is not None and (start < 0 or newest):
            raise ConfigError("`start` is a sample index from 0 on, and cannot go with `newest`.")
        self.stream = stream
        self.control = Control(address, key, timeout or _ANSWER_S)
        self._topic = stream.encode()
        self._newest = newest
        self._limit_s = timeout or _RESTART_S
        self._silent_s = 0.0
        self._next_run_id: str | None = None
        self._stale_run_id: str | None = None  # An earlier daemon's, with messages still queued.
        self._socket = self._subscribe()
        try:
            self._join(start)
        except BaseException:
            self.close()
            raise
        self.control.timeout = min(self.control.timeout, _ANSWER_S)

    @property
    def stopped(self) -> bool:
        """Whether the daemon has stopped in good order, and all of its run has been read."""
        return self.status["state"] == "stopped" and self.position >= self._known

    def __iter__(self) -> Iterator[Block]:
        """Yield blocks until a replay ends, or the daemon stops and none follows in time.

        Yields
        ------
        block : Block
            As from `read`.

        Raises
        ------
        DaemonTimeout
            If the daemon falls silent without having stopped. Iterate again to go on waiting.
        """
        while True:
            try:
                block = self.read(POLL_S)
            except DaemonTimeout:
                if self.stopped:
                    return
                raise
            if block is not None:
                yield block
            elif self.stopped and self.status["reason"] == wire.SOURCE_ENDED:
                return

    def read(self, timeout: float = math.inf) -> Block | None:
        """Return the next block.

        Parameters
        ----------
        timeout : float
            The most seconds to wait. With 0, only what has arrived is returned.

        Returns
        -------
        block : Block | None
            None if none comes in time. A block is empty only when it carries the last events of
            a daemon that has stopped or restarted.

        Raises
        ------
        DaemonTimeout
            If the daemon has been silent for the subscriber's own `timeout`.
        """
        deadline = time.monotonic() + timeout
        while True:
            if self.position < self._known:
                block = self._catch_up()
            elif self._next_run_id:
                block = self._last_events() or self._rejoin()
            elif self._wait(deadline):
                block = self._receive_newest() if self._newest else self._receive()
            else:
                return self._last_events() if self.stopped else None
            if block is not None:
                return block

    def fetch(self, first: int, samples: int) -> Block:
        """Return a range of samples from the daemon's history. `position` does not move.

        Parameters
        ----------
        first : int
            The index of the first sample.
        samples : int
            The number of samples, at least 1.

        Returns
        -------
        block : Block
            The whole range, with its events. Samples that are not available read 0, and have a
            ``gap`` event.

        Raises
        ------
        OpmdError
            If `samples` is below 1, or the daemon of `run` is gone.
        """
        return self.history.span(self.stream, len(self.layout), first, first + samples)

    def last(self, seconds: float) -> "mne.io.RawArray":
        """Return the newest seconds of the stream as an MNE object. `position` does not move.

        Parameters
        ----------
        seconds : float
            The length, below that of the daemon's history. A younger daemon is waited for.

        Returns
        -------
        raw : mne.io.RawArray
            With the geometry, the bad channels, and the events as annotations. ``first_samp`` is
            the daemon's sample index.

        Raises
        ------
        OpmdError
            If `seconds` is out of range, or the daemon stops before it has that much.
        """
        from .snapshot import snapshot

        return snapshot(self.control, self.stream, seconds, self._limit_s)

    def epochs(
        self, tmin: float = -0.2, tmax: float = 0.5, codes: Collection[int] | None = None
    ) -> Iterator[Epoch]:
        """Read the stream, and yield an epoch around each trigger.

        An epoch that touches a gap is dropped, with a warning.

        Parameters
        ----------
        tmin, tmax : float
            The first and the last time, both included, in seconds from the trigger; within ±60 s.
        codes : collection of int | None
            The trigger codes to keep. By default all.

        Yields
        ------
        epoch : Epoch
            Each trial, as soon as its last sample has come.

        Raises
        ------
        OpmdError
            If the times are out of range, or the subscriber was made with `newest`.
        """
        if self._newest:
            raise ConfigError("Epochs need every sample. Make the Subscriber without `newest`.")
        run_id, epocher = self.run, Epocher(self.layout, self.rate, tmin, tmax, codes)
        with suppress(RunEnded):  # The first trigger's baseline may lie before the first block.
            first = max(0, self.position + round(tmin * self.rate))
            while past := self.history.fetch(self.stream, first, self.position, self._fetch_size):
                epocher.process(past)
                first = past.stop
        for block in self:
            if self.run != run_id:
                run_id, epocher = self.run, Epocher(self.layout, self.rate, tmin, tmax, codes)
            yield from epocher.process(block)

    def close(self) -> None:
        """Close the subscription and `control`."""
        self._socket.close()
        self.control.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _subscribe(self) -> zmq.Socket:
        socket = self.control.connect(zmq.SUB, self.control.address.data)
        socket.rcvhwm = 2 * _BACKLOG
        for topic in (self._topic, b"event", b"status"):
            socket.subscribe(topic)
        self._wait_ms = -1
        return socket

    def _join(self, start: int | None) -> None:
        while True:
            description, status = self.control.request("describe"), self.control.request("status")
            if description["run"] == status["run"]:
                break
        if self.stream not in description["streams"]:
            offer = suggest(self.stream, description["streams"])
            raise ConfigError(f"The daemon has no stream {self.stream!r}. {offer}")
        described = description["streams"][self.stream]
        self.run: str = description["run"]
        self.description, self.status = description, status
        self.layout = Layout.from_map(described)
        self.rate: float = described["rate"]
        self.delay: float = described["delay"]
        self._fetch_size = _FETCH_BYTES // (4 * len(self.layout))
        present = status["streams"][self.stream]["stop"]
        self.position: int = present if start is None else start
        self.history = HistoryClient(self.control, self.run, min(self._limit_s, _RESTART_S))
        self._events = EventQueue(self.history, self.stream, self.position)
        self._known = present  # The samples before this one exist, or are lost.
        self._early: Block | None = None  # A block that came after a hole. It ends at `_known`.
        self._position_at_status = -1

    def _rejoin(self) -> None:
        previous, seen, self._next_run_id = self.run, self._next_run_id, None
        try:
            if self.control.request("status")["run"] == previous:
                self._stale_run_id = seen
                return
            self._join(None if self._newest else 0)
        except DaemonTimeout:
            return  # The new run's next message brings us back here.
        log.warning("The daemon has restarted: %s goes on in run %s.", self.stream, self.run)
        fields = {"state": "new-run", "detail": f"after run {previous}", "run": self.run}
        self._events.add(Event(self.position, "device", fields))

    def _wait(self, deadline: float) -> bool:
        """Wait for the first frame of a message, and keep it."""
        while True:
            wait_ms = round(1000 * max(0.0, min(POLL_S, deadline - time.monotonic())))
            if wait_ms != self._wait_ms:
                self._socket.rcvtimeo = self._wait_ms = wait_ms
            try:
                self._arrived = self._socket.recv()
            except zmq.Again:
                self._silent_s += wait_ms / 1000
            else:
                self._silent_s = 0.0
                return True
            if self._silent_s >= self._limit_s:
                self._silent_s = 0.0
                raise DaemonTimeout(
                    f"The daemon at {self.control.address} has been silent for "
                    f"{self._limit_s:g} s. Check that it runs, with `opmd status`."
                )
            if time.monotonic() >= deadline or (self.stopped and self._events.waiting):
                return False

    def _receive(self) -> Block | None:
        block = self._decode()
        if block is None or block.stop <= self.position:
            return None
        if block.first > self.position:
            self._early, self._known = block, block.stop
            self._events.catch_up()
            return None
        return self._deliver(block)

    def _receive_newest(self) -> Block | None:
        block, queued = self._decode(), 0
        while not self._next_run_id and self._socket.get(zmq.EVENTS):
            self._arrived = self._socket.recv()
            block, queued = self._decode() or block, queued + 1
        if queued >= _BACKLOG:
            self._socket.close()
            self._socket = self._subscribe()
            return None
        if block is None or self._next_run_id or block.stop <= self.position:
            return None
        self.position = block.first
        return self._deliver(block)

    def _decode(self) -> Block | None:
        """Read the rest of the message. Events and status are handled here."""
        topic, receive = self._arrived, self._socket.recv
        if topic not in (self._topic, b"event", b"status"):
            while self._socket.rcvmore:  # ZeroMQ matches topics by prefix.
                receive()
            return None
        head = receive()
        payload = receive() if topic == self._topic else None
        message = wire.unpack(head)
        if (run_id := message.get("run")) != self.run:
            self._next_run_id = None if run_id == self._stale_run_id else run_id
        elif payload is not None:
            return wire.decode_block(message, bytearray(payload))
        elif topic == b"event":
            self._events.receive(wire.decode_event(message))
        else:
            self._on_status(message)
        return None

    def _on_status(self, status: wire.Message) -> None:
        self.status = status
        if status["events"] > self._events.next_id:
            self._events.catch_up()
        # While blocks flow, the next one shows what was missed. Before a pause only status can.
        paused = self.position == self._position_at_status or status["state"] == "stopped"
        if paused and not self._newest:
            self._known = max(self._known, status["streams"][self.stream]["stop"])
        self._position_at_status = self.position

    def _catch_up(self) -> Block | None:
        """One step towards `_known`: a segment from the history, or else the early block."""
        stop = self._early.first if self._early else self._known
        reason = "they left the daemon's history before this client read them"
        try:
            block = self.history.fetch(self.stream, self.position, stop, self._fetch_size)
        except RunEnded:
            block, reason = None, "the daemon stopped before this client read them"
        if block is None:
            block, self._early = self._early or self._empty(stop), None
        if block.first > self.position:
            self._events.catch_up()
            self._events.explain_gap(self.position, block.first, reason)
            self.position = block.first
        return self._deliver(block) if block.samples else None

    def _deliver(self, block: Block) -> Block:
        if block.first < self.position:
            time_ns = block.time + round((self.position - block.first) / self.rate * 1e9)
            block = block.split(self.position)[1]
            block.time = time_ns
        self.position = block.stop
        if self._events.waiting:
            block.events = self._events.release(self.position)
        return block

    def _last_events(self) -> Block | None:
        if not self._events.waiting:
            return None
        block = self._empty(self.position)
        block.events = self._events.release(TO_THE_END)
        return block

    def _empty(self, first: int) -> Block:
        return Block(np.empty((len(self.layout), 0), np.float32), first)
