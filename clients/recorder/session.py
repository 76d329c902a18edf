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
from ...core.signals import stop_on_signals
from ...core.text import printable
from ...core.wire import ASKED_TO_STOP, SOURCE_ENDED, Message
from ..control import Control, DaemonTimeout
from ..history_client import RunEnded
from ..subscriber import Subscriber
from .archiver import ModelArchiver
from .monitors import DiskMonitor, HeartbeatSender, Periodic, Watchdog
from .plan import RecordingPlan, Start
from .rescue import FileGuard
from .run_writer import Recorded, RunWriter, events_within

log = logging.getLogger(__name__)

SILENCE_S = 60.0
"""How long the files stay open for a daemon that says nothing."""
_SLEEP_S = 0.05
_LAST_BLOCKS = 20
_MISSED_HEARTBEATS_S = 3.0
_LAST_SAMPLES_S = 90.0
"""After a request to stop, how long beyond its delay a stream may take over its next block. That
is time for the daemon to replace a process that hangs."""
_LAST_SILENCE_S = 15.0
"""What takes the place of SILENCE_S after that request."""
_ECHO_S = 1.0
"""One Ctrl-C can arrive twice: from the terminal, and again from a parent process."""
_LEARNER_BEHIND_S = 2.0
"""A learner that lags by more has missed the sample at which its model was due."""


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
        watchdog: Watchdog,
    ) -> None:
        self.ending: Literal["done", "ended", "stopped", "failed", "restarted", "silent"]
        self.ending = "done"
        self._plan, self._control, self._run_id, self._start = plan, control, run_id, start
        self._stop, self._watchdog = stop, watchdog
        self._first = start.first
        self._last: float = math.inf  # The index after the last sample to record.
        self._guard: FileGuard | None = None
        self._early: list[Event] = []
        self._models: list[Event] = []
        self._statuses: dict[str, Message] = {}
        """The last that each stream's subscriber had of this run."""
        self._subscribers: list[Subscriber] = []
        self._again = threading.Event()
        self._asked = math.inf
        """When the request to stop came."""
        # The first ends before the files are closed, and the second after that.
        self._writing, self._reporting = ExitStack(), ExitStack()

    def record(self, progress: Callable[[float], None]) -> Recorded | None:
        """Record, and return the closed run; None if no sample came."""
        try:
            # Each wait for the daemon ends after SILENCE_S, and one pass can hold several.
            with self._reporting, self._watchdog.step("Reading from the daemon", 4 * SILENCE_S):
                with self._writing:
                    if self._subscribe():
                        self._receive(progress)
                    if self._guard:
                        self._guard.check(thorough=True)
                return self._finish(self._guard) if self._guard else None
        except BaseException:
            if self._guard:
                self._guard.files.abandon()
            raise

    def _subscribe(self) -> bool:
        address, key = self._control.address, self._control.key
        try:
            for stream in self._plan.streams:
                subscriber = Subscriber(stream, address, key=key, start=self._first)
                self._subscribers.append(self._writing.enter_context(subscriber))
        except DaemonTimeout:
            if not self._plan.follow:
                raise
            self.ending = "silent"
        return self.ending != "silent"

    def _receive(self, progress: Callable[[float], None]) -> None:
        lead = self._subscribers[0]
        if (seconds := self._plan.seconds) is not None:
            self._last = self._first + self._start.missed + max(1, round(seconds * lead.rate))
        self._early = self._opening_events(lead)
        patience_s = _LAST_SAMPLES_S + max(each.delay for each in self._subscribers)
        stopping, heard, silence_s = False, lead.status, SILENCE_S
        idle_s = silent_s = 0.0  # Counted in sleeps, so that being suspended adds nothing.
        while any(self._awaits(subscriber) for subscriber in self._subscribers):
            self._watchdog.progress()
            if self._stop.is_set() and not stopping:
                stopping, idle_s = True, 0.0
                self._begin_to_stop()
            if self._is_hurried():
                return
            if firsts := self._pump():
                idle_s, silent_s = 0.0 if min(firsts) < self._last else idle_s, 0.0
                if self._guard:
                    progress((self._guard.files.stop - self._first) / (self._last - self._first))
                continue
            if self._guard:
                self._check(self._guard)
            time.sleep(_SLEEP_S)
            idle_s += _SLEEP_S
            heard, silent_s = lead.status, silent_s + _SLEEP_S if lead.status is heard else 0.0
            if math.isclose(silent_s, _MISSED_HEARTBEATS_S):
                log.warning("The daemon is silent. The recording stays open for it.")
            if stopping and idle_s > patience_s:
                return
            if stopping and silent_s > _MISSED_HEARTBEATS_S and silence_s == SILENCE_S:
                silence_s = _MISSED_HEARTBEATS_S if self._is_gone() else _LAST_SILENCE_S
            if silent_s > silence_s:
                self.ending = "silent"
                return
        time.sleep(2 * _SLEEP_S)  # An event is published after the raw samples that it is about.
        for _ in range(_LAST_BLOCKS):
            self._pump()
        if any(subscriber.run != self._run_id for subscriber in self._subscribers):
            self.ending = "restarted"
        elif lead.stopped:
            reason = lead.status["reason"]
            self.ending = "ended" if reason == SOURCE_ENDED else "stopped"
            if reason not in (SOURCE_ENDED, ASKED_TO_STOP, None):
                log.warning("Warning: the daemon has failed. %s", printable(reason))
                self.ending = "failed"

    def _opening_events(self, lead: Subscriber) -> list[Event]:
        """What happened before the first sample, and still bears on the run."""
        events = []
        if samples := self._start.unrecorded:
            reason = f"the {samples} samples before this one had left the daemon's history"
            events.append(Event(self._first, "gap", {"samples": 0, "reason": reason}))
        with suppress(RunEnded):
            events += lead.history.bad_at(self._first)
            restarts = lead.history.events(kind="restart")[0]
            earlier = (event for event in restarts if event.sample < self._first)
            events += events_within(earlier, self._first, self._last)
        return events

    def _begin_to_stop(self) -> None:
        self._last, self._asked = min(self._last, self._present()), time.monotonic()
        if threading.current_thread() is threading.main_thread():
            self._again = self._reporting.enter_context(stop_on_signals())
        slowest = max(self._subscribers, key=lambda subscriber: subscriber.delay)
        if slowest.delay > _MISSED_HEARTBEATS_S:
            log.info(
                "The last samples of %s take up to %.0f s. A second Ctrl-C gives them up.",
                slowest.stream,
                slowest.delay,
            )

    def _is_hurried(self) -> bool:
        if time.monotonic() - self._asked < _ECHO_S:
            self._again.clear()
        return self._again.is_set()

    def _is_gone(self) -> bool:
        """Whether the daemon's port is closed. One that is only slow still has the last samples."""
        try:
            with Control(self._control.address, self._control.key, _SLEEP_S) as control:
                return control.request("status")["run"] != self._run_id
        except DaemonTimeout as silence:
            return not silence.listening

    def _awaits(self, subscriber: Subscriber) -> bool:
        over = subscriber.run != self._run_id or subscriber.stopped
        return not over and subscriber.position < self._last

    def _present(self) -> int:
        """The daemon's newest sample, so that a recorder that is behind still records up to it."""
        written = self._guard.files.stop if self._guard else self._first
        with suppress(OpmdError), Control(self._control.address, self._control.key, 2.0) as control:
            if (status := control.request("status"))["run"] == self._run_id:
                return max(written, status["sample"])
        return written

    def _pump(self) -> list[int]:
        """Write one block of each stream that has one. Return the first index of each block."""
        firsts = []
        for subscriber in self._subscribers:
            block = subscriber.read(0) if subscriber.run == self._run_id else None
            if subscriber.run == self._run_id:
                self._statuses[subscriber.stream] = subscriber.status
            if block is not None and subscriber.run == self._run_id:
                with self._watchdog.step("Writing to the disk"):
                    self._write(subscriber, block)
                firsts.append(block.first)
        return firsts

    def _write(self, subscriber: Subscriber, block: Block) -> None:
        lead = subscriber is self._subscribers[0]
        own = [event for event in block.events if lead or "stream" in event.fields]
        events = events_within(own, self._first, self._last)
        self._models += [e for e in own if e.kind == "model" and e.sample < self._last]
        if self._guard is None:
            if not block.samples or self._last <= self._first:
                self._early += events
                return
            self._guard = self._open(subscriber, block)
            events = self._early + events
        self._check(self._guard)
        files = self._guard.files
        if events:
            files.add_events(events)
        while self._models:
            self._guard.archiver.store(self._models.pop(0))
        if block.stop > self._last:
            last = int(self._last)
            block = Block(block.data[:, : max(0, last - block.first)], min(block.first, last))
        files.write(subscriber.stream, block)

    def _check(self, guard: FileGuard) -> None:
        for thread in self._threads:
            thread.check()
        with self._watchdog.step("Writing to the disk"):
            guard.check()

    def _open(self, subscriber: Subscriber, block: Block) -> FileGuard:
        plan, description, watchdog = self._plan, subscriber.description, self._watchdog
        start_ns = block.time - round((block.first - self._first) / subscriber.rate * 1e9)
        labels = {**plan.labels, "Recorder": plan.name, "Continues": self._start.continues}
        files = RunWriter(plan.folder, description, plan.streams, self._first, start_ns, labels)
        archiver = ModelArchiver(files.run, self._first, self._control, description)
        self._writing.callback(archiver.close)
        history_s = subscriber.status.get("history_s", math.inf)
        guard = FileGuard(files, archiver, subscriber.history, history_s, watchdog.progress)

        def problem() -> str | None:
            return watchdog.problem() or guard.problem or archiver.failure

        heartbeat = HeartbeatSender(plan, lambda: guard.files, problem, self._control, self._stop)
        self._reporting.push(lambda raised, *_: heartbeat.close(done=raised is None))
        disk = DiskMonitor(plan, lambda: guard.files, watchdog)
        self._threads = [
            self._reporting.enter_context(Periodic("heartbeat", heartbeat.send)),
            self._writing.enter_context(Periodic("disk sync", disk.sync)),
        ]
        return guard

    def _finish(self, guard: FileGuard) -> Recorded:
        self._threads[0].check()
        with self._watchdog.step("Closing the files"):
            if events := self._closing_events(guard.files):
                guard.files.add_events(events)
            return replace(guard.files.finish(), damage=guard.problem if guard.lost else None)

    def _closing_events(self, files: RunWriter) -> list[Event]:
        """What the daemon has had no chance to say."""
        events, statuses = [], self._statuses.values()
        status = max(statuses, key=lambda status: status["sample"])
        if self.ending in ("restarted", "silent") and all(s["reason"] is None for s in statuses):
            detail = "The daemon ended without a proper stop, or could not be reached."
            events.append(Event(files.stop - 1, "device", {"state": "run-cut", "detail": detail}))
        if (behind_s := (status.get("learner") or {}).get("behind_s", 0)) > _LEARNER_BEHIND_S:
            first = status["sample"] - round(behind_s * files.rate)
            fields = {"part": "learner", "samples": files.stop - first, "reason": "behind"}
            events.append(Event(first, "restart", fields))
        return events_within(events, files.first, files.stop)
