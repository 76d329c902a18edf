"""One unbroken recording: from the daemon's sockets into the files of one run."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Literal

from ...core.block import Block
from ...core.errors import OpmdError
from ...core.events import Event
from ...core.wire import SOURCE_ENDED
from ..control import Control
from ..history_client import RunEnded
from ..subscriber import Subscriber
from .archiver import ModelArchiver
from .monitors import DiskMonitor, HeartbeatSender, Periodic
from .plan import RecordingPlan, Start
from .run_writer import Recorded, RunWriter

log = logging.getLogger(__name__)

SILENCE_S = 60.0
"""How long the files stay open for a daemon that says nothing."""
_SLEEP_S = 0.05
_LAST_BLOCKS = 20
_MISSED_HEARTBEATS_S = 3.0
_LAST_SAMPLES_S = 15.0
"""After a request to stop, how long the slower streams may take over their next block."""


class RecordingSession:
    """The recording of one run, from one lifetime of the daemon.

    `ending` says why `record` returned: it was done, or what became of the daemon.
    """

    def __init__(
        self,
        plan: RecordingPlan,
        control: Control,
        run_id: str,
        start: Start,
        stop: threading.Event,
    ) -> None:
        self.ending: Literal["done", "ended", "stopped", "restarted", "silent"] = "done"
        self._plan, self._control, self._run_id, self._start = plan, control, run_id, start
        self._stop = stop
        self._first = start.first
        self._last: float = math.inf  # The index after the last sample to record.
        self._files: RunWriter | None = None
        self._early: list[Event] = []
        self._subscribers: list[Subscriber] = []
        self._resources = ExitStack()

    def record(self, progress: Callable[[float], None]) -> Recorded | None:
        """Record, and return the closed run; None if no sample came."""
        address, key = self._control.address, self._control.key
        try:
            with self._resources:
                for stream in self._plan.streams:
                    subscriber = Subscriber(stream, address, key=key, start=self._first)
                    self._subscribers.append(self._resources.enter_context(subscriber))
                self._receive(progress)
            return self._files.finish() if self._files else None
        except BaseException:
            if self._files:
                self._files.abandon()
            raise

    def _receive(self, progress: Callable[[float], None]) -> None:
        lead = self._subscribers[0]
        if (seconds := self._plan.seconds) is not None:
            self._last = self._first + self._start.missed + max(1, round(seconds * lead.rate))
        with suppress(RunEnded):
            self._early = lead.history.bad_at(self._first)
        stopping, heard = False, lead.status
        idle_s = silent_s = 0.0  # Counted in sleeps, so that being suspended adds nothing.
        while any(self._awaits(subscriber) for subscriber in self._subscribers):
            if self._stop.is_set() and not stopping:
                stopping, idle_s, self._last = True, 0.0, min(self._last, self._present())
            if self._pump():
                idle_s = silent_s = 0.0
                if self._files:
                    progress((self._files.stop - self._first) / (self._last - self._first))
                continue
            time.sleep(_SLEEP_S)
            idle_s += _SLEEP_S
            heard, silent_s = lead.status, silent_s + _SLEEP_S if lead.status is heard else 0.0
            if math.isclose(silent_s, _MISSED_HEARTBEATS_S):
                log.warning("The daemon is silent. The recording stays open for it.")
            if stopping and (idle_s > _LAST_SAMPLES_S or silent_s > _MISSED_HEARTBEATS_S):
                return
            if silent_s > SILENCE_S:
                self.ending = "silent"
                return
        time.sleep(2 * _SLEEP_S)  # An event is published after the raw samples that it is about.
        for _ in range(_LAST_BLOCKS):
            self._pump()
        if any(subscriber.run != self._run_id for subscriber in self._subscribers):
            self.ending = "restarted"
        elif lead.stopped:
            self.ending = "ended" if lead.status["reason"] == SOURCE_ENDED else "stopped"

    def _awaits(self, subscriber: Subscriber) -> bool:
        over = subscriber.run != self._run_id or subscriber.stopped
        return not over and subscriber.position < self._last

    def _present(self) -> int:
        """The daemon's newest sample, so that a recorder that is behind still records up to it."""
        written = self._files.stop if self._files else self._first
        with suppress(OpmdError), Control(self._control.address, self._control.key, 2.0) as control:
            if (status := control.request("status"))["run"] == self._run_id:
                return max(written, status["sample"])
        return written

    def _pump(self) -> bool:
        """Write one block of each stream that has one. Return whether any had one still wanted."""
        wanted = False
        for subscriber in self._subscribers:
            block = subscriber.read(0) if subscriber.run == self._run_id else None
            if block is not None and subscriber.run == self._run_id:
                self._write(subscriber, block)
                wanted |= block.first < self._last
        return wanted

    def _write(self, subscriber: Subscriber, block: Block) -> None:
        lead = subscriber is self._subscribers[0]
        own = (event for event in block.events if lead or "stream" in event.fields)
        events = [self._clip(event) for event in own if event.sample < self._last]
        events = [e for e in events if e.sample >= self._first or e.kind == "model"]
        if self._files is None:
            if not block.samples or self._last <= self._first:
                self._early += events
                return
            self._files = self._open(subscriber, block)
            events = self._early + events
        for thread in self._threads:
            thread.check()
        if events:
            self._files.add_events(event for event in events if event.sample >= self._first)
        for event in events:
            if event.kind == "model":
                self._archiver.store(event)
        if block.stop > self._last:
            last = int(self._last)
            block = Block(block.data[:, : max(0, last - block.first)], min(block.first, last))
        self._files.write(subscriber.stream, block)

    def _clip(self, event: Event) -> Event:
        if event.kind == "channel" and event.sample < self._first:
            return replace(event, sample=self._first)
        if event.kind == "gap" and (stop := event.sample + event.fields["samples"]) > self._first:
            first = max(event.sample, self._first)
            return Event(first, "gap", {**event.fields, "samples": min(stop, self._last) - first})
        return event

    def _open(self, subscriber: Subscriber, block: Block) -> RunWriter:
        plan, description = self._plan, subscriber.description
        start_ns = block.time - round((block.first - self._first) / subscriber.rate * 1e9)
        labels = {**plan.labels, "Continues": self._start.continues}
        files = RunWriter(plan.folder, description, plan.streams, self._first, start_ns, labels)
        heartbeat = HeartbeatSender(plan, files, self._control, self._stop)
        self._resources.push(lambda raised, *_: heartbeat.close(done=raised is None))
        tasks = {"disk sync": DiskMonitor(plan, files).sync, "heartbeat": heartbeat.send}
        self._threads = [self._resources.enter_context(Periodic(*task)) for task in tasks.items()]
        self._archiver = ModelArchiver(files.run, self._first, self._control, description)
        self._resources.callback(self._archiver.close)
        return files
