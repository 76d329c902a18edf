"""The driver of any source on the network: connecting, timing out, reconnecting and gaps."""

import logging
import math
import queue
import threading
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core.block import Block
from ...core.errors import OpmdError, listing
from ...core.events import Event
from ...core.wall_clock import wall_ns
from ..base import Driver, SourceInfo
from .peer import POLL_S, Chunk, Peer, PeerLost
from .settings import PeerSettings

log = logging.getLogger(__name__)

FIRST_PAUSE_S, MAX_PAUSE_S = 0.05, 1.0
# A count that claims this much more time than has passed is not believed: a recorder fills a gap
# with zeros, and one wrong number must not fill its disk.
_MAX_EXCESS_S = 300.0
_MAX_EVENT_AHEAD_S = 60.0
# A backlog is taken in steps of at most POLL_S of samples, with this pause between them.
_CATCH_UP_PAUSE_S = 0.025
# When so many blocks wait for the daemon, the peer is left to hold or drop what follows.
_QUEUED_BLOCKS = 4096


class NetworkDriver(Driver):
    """The driver of a `Peer`.

    A thread receives from `open` on, so that a peer is read while the daemon is still building
    its chains, and so that `read` never waits for a connection. A lost peer is tried again with
    exponential back-off. One that comes back with other channels or another rate ends the run.
    """

    def __init__(self, peer: Peer, settings: PeerSettings, block_s: float) -> None:
        """`block_s` is the least time between two polls. With 0 the peer sets the pace."""
        self._peer, self._settings, self._block_s = peer, settings, block_s
        self._blocks: queue.Queue[Block | Exception] = queue.Queue(_QUEUED_BLOCKS)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="receiver", daemon=True)
        self._next = self._read_to = 0
        # By `time.monotonic`: when the newest sample was measured, and when the outage began.
        self._measured_at: float | None = None
        self._lost_at: float | None = None
        self._pause_s = FIRST_PAUSE_S
        self._warned: set[str] = set()

    def open(self) -> SourceInfo:
        self._source = self._connect_first()
        self._thread.start()
        return self._source

    def read(self) -> Block:
        try:
            block = self._blocks.get(timeout=POLL_S)
        except queue.Empty:
            return self._empty(self._read_to)
        if isinstance(block, Exception):
            raise block
        self._read_to = block.stop
        return block

    def close(self) -> None:
        self._closing.set()
        if self._thread.ident is None:
            self._peer.close()
        else:
            self._thread.join(self._settings.timeout_s + 1)

    def _connect_first(self) -> SourceInfo:
        deadline = time.monotonic() + self._settings.timeout_s
        while True:
            try:
                return self._peer.connect()
            except PeerLost:
                self._peer.disconnect()
                if time.monotonic() > deadline:
                    raise
                self._back_off()

    def _run(self) -> None:
        connected = True
        try:
            while not self._closing.is_set():
                try:
                    if not connected:
                        self._require_unchanged(self._peer.connect())
                    self._receive()
                except PeerLost as error:
                    connected = False
                    self._peer.disconnect()
                    self._on_lost(error)
                    self._back_off()
        except Exception as error:
            self._put(error)
        finally:
            self._peer.close()

    def _receive(self) -> None:
        """Pass on the chunks of one connection, until it is lost or the driver closes."""
        heard_at, timeout_s = time.monotonic(), self._settings.timeout_s
        while not self._closing.is_set():
            asked_at, pause_s = time.monotonic(), self._block_s
            for chunk in self._peer.receive():
                self._put(self._block_of(chunk))
                if chunk.data.size:
                    heard_at = time.monotonic()
                if chunk.backlog:
                    pause_s = min(pause_s, _CATCH_UP_PAUSE_S)
            # From before the poll, so that a process that was suspended does not blame the peer.
            if asked_at - heard_at > timeout_s:
                raise PeerLost(
                    f"{self._peer.title} has sent no samples for {timeout_s:g} s. Check that it "
                    "is acquiring, and the network.",
                    "stall",
                )
            if (left_s := asked_at + pause_s - time.monotonic()) > 0:
                time.sleep(left_s)

    def _block_of(self, chunk: Chunk) -> Block:
        rate, block = self._source.rate, Block(chunk.data, self._next)
        events = []
        if block.samples:
            age_s = chunk.backlog / rate
            measured_at = time.monotonic() - age_s
            block.first += self._lost_before(chunk, measured_at)
            block.acquired = wall_ns() - round(1e9 * age_s)
            self._next, self._measured_at = block.stop, measured_at
            if self._lost_at is not None:
                detail = f"Acquiring again after {time.monotonic() - self._lost_at:.1f} s."
                log.info("%s", detail)
                events.append(
                    Event(block.first, "device", {"state": "connected", "detail": detail})
                )
                self._lost_at, self._warned = None, set()
            self._pause_s = FIRST_PAUSE_S
        latest = block.stop + chunk.backlog + _MAX_EVENT_AHEAD_S * rate
        for event in chunk.events:
            if 0 <= (sample := block.first + event.sample) <= latest:
                events.append(replace(event, sample=sample))
            else:
                log.warning("The marker %.80r falls outside the run.", event.fields.get("text"))
        block.events = tuple(events)
        return block

    def _lost_before(self, chunk: Chunk, measured_at: float) -> int:
        """The length of the gap: by the peer's own count where that can be right, else by time."""
        if self._measured_at is None:
            return 0
        rate = self._source.rate
        by_time = (measured_at - self._measured_at) * rate - chunk.data.shape[1]
        if chunk.lost is not None:
            excess_s = (chunk.lost - by_time) / rate
            # A peer that stops acquiring also stops counting.
            paused = self._lost_at is not None and -excess_s > self._settings.timeout_s
            if excess_s < _MAX_EXCESS_S and not paused:
                return chunk.lost
        return max(1, round(by_time))

    def _require_unchanged(self, source: SourceInfo) -> None:
        old, new = self._source.layout, source.layout
        if not math.isclose(source.rate, self._source.rate, rel_tol=1e-9):
            change = f"runs at {source.rate:g} Hz instead of {self._source.rate:g} Hz"
        elif len(new) != len(old):
            change = f"has {len(new)} channels instead of {len(old)}"
        elif new != old:
            pairs = zip(new.channels, old.channels, strict=True)
            changed = listing((now.name for now, before in pairs if now != before), limit=4)
            change = f"describes other channels ({changed})" if changed else "has moved the head"
        else:
            return
        raise OpmdError(
            f"{self._peer.title} now {change}, so this run cannot go on. Start the daemon again."
        )

    def _on_lost(self, error: PeerLost) -> None:
        now = time.monotonic()
        if self._lost_at is None:
            self._lost_at = now
            fields = {"state": "lost", "reason": error.reason, "detail": str(error)}
            self._put(self._empty(self._next, Event(self._next, "device", fields)))
        elif (lost_s := now - self._lost_at) > (self._settings.give_up_s or math.inf):
            raise OpmdError(f"Giving up after {lost_s:.0f} s. {error}") from error
        if error.reason not in self._warned:
            self._warned.add(error.reason)
            log.warning("%s Trying again.", error)

    def _back_off(self) -> None:
        self._closing.wait(self._pause_s)
        self._pause_s = min(2 * self._pause_s, MAX_PAUSE_S)

    def _put(self, item: Block | Exception) -> None:
        while not self._closing.is_set():
            with suppress(queue.Full):
                return self._blocks.put(item, timeout=POLL_S)

    def _empty(self, at: int, *events: Event) -> Block:
        return Block(np.empty((len(self._source.layout), 0), np.float32), at, events=events)
