"""Calibration of the running daemon, off the hot path."""

import logging
import math
import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...core import wire
from ...core.changes import Calibration, Recalibration
from ...core.errors import OpmdError, as_opmd_error
from ...core.wall_clock import wall_ns
from ...dsp.chain.spec import ChainSpec
from ...pipeline.empty_room import COLLECTED_BLOCK_S, EmptyRoomCollector
from .consumer import Consumer
from .publisher import Publisher
from .schedule import ChangeSchedule
from .worker import Worker

log = logging.getLogger(__name__)

_MAX_VALUES = 150_000_000
_POLL_S = 0.1
_TIMEOUT_S = 15.0
_LONGEST_FIT_S = 1800.0
# Not for ever, since a recorder may be a service, which records the empty room too.
_DOUBT_S = 600.0


class Adopted(NamedTuple):
    """A calibration that the daemon uses or used, or the lack of one."""

    calibration: Calibration | None
    signs: tuple[str, ...] = ()
    """Of a subject, in the data that it was fitted to."""


@dataclass
class _Attempt:
    """One request to calibrate, on the samples from `first` to `stop`."""

    first: int
    stop: int
    worker: Worker[EmptyRoomCollector]
    progress: dict[str, Any]
    ended: threading.Event = field(default_factory=threading.Event)
    adopted: Adopted | None = None
    displaced: Adopted | None = None
    """What was the previous calibration until this one was adopted."""


class Calibrator:
    """The keeper of the calibration, which fits a new one to the next seconds of `raw`."""

    def __init__(
        self,
        schedule: ChangeSchedule,
        publisher: Publisher,
        clean: Consumer,
        spec: ChainSpec,
        current: Adopted,
        previous: Adopted | None,
    ) -> None:
        self._schedule, self._publisher, self._clean = schedule, publisher, clean
        self.current, self.previous = current, previous
        channels = tuple(spec.layout.names[row] for row in spec.layout.field_rows)
        # Fitted to nothing, so that going back to no calibration is a change like any other.
        self._blank = Calibration(channels, spec.rate, 0.0, 0, {})
        self._attempt: _Attempt | None = None
        self._lock = threading.RLock()

    @property
    def under_way(self) -> bool:
        return bool(self._attempt and not self._attempt.ended.is_set())

    @property
    def during_run(self) -> list[str]:
        """Those recorders, while the calibration is under way and for a time after it."""
        attempt, publisher = self._attempt, self._publisher
        if not attempt or not (self.under_way or attempt.adopted is self.current):
            return []
        recent = publisher.raw.stop - attempt.stop < _DOUBT_S * publisher.rate
        return attempt.progress["recorders"] if recent else []

    @property
    def worker(self) -> Worker[EmptyRoomCollector] | None:
        return self._attempt.worker if self._attempt and self.under_way else None

    def start(self, spec: ChainSpec, seconds: float) -> dict[str, Any]:
        self._refuse_if_under_way()
        rate = self._publisher.rate
        if seconds > (longest := _MAX_VALUES / len(spec.layout) / rate):
            raise OpmdError(f"With this many channels the limit is {longest:.0f} s. Ask for less.")
        first, samples = self._publisher.raw.stop, math.ceil(seconds * rate)
        number = self._attempt.progress["id"] + 1 if self._attempt else 1
        progress = {"id": number, "state": "collecting", "seconds": seconds}
        progress |= {"sample": None, "error": None, "cancelled": False, "recorders": []}
        worker = Worker("calibration", "lower", _LONGEST_FIT_S)
        self._attempt = attempt = _Attempt(first, first + samples, worker, progress)
        threading.Thread(
            target=self._run, args=(attempt, spec), name="calibration", daemon=True
        ).start()
        return {"id": number, "first": first, "samples": samples, "seconds": seconds}

    def progress(self) -> dict[str, Any] | None:
        if not (attempt := self._attempt):
            return None
        remaining = max(0, attempt.stop - self._publisher.raw.stop) if self.under_way else 0
        return attempt.progress | {"remaining_s": remaining / self._publisher.rate}

    def note_recorders(self, names: list[str]) -> None:
        """Keep the names of the recorders that run while the room is measured."""
        if (attempt := self._attempt) and attempt.progress["state"] == "collecting":
            self._update(attempt, recorders=sorted({*attempt.progress["recorders"], *names}))

    def cancel(self, number: int | None) -> None:
        """End the calibration that is under way. Given its `number`, even one that is in force."""
        with self._lock:
            attempt = self._attempt
            if not attempt or number not in (None, attempt.progress["id"]):
                raise OpmdError("That calibration is not the newest, so it cannot be cancelled.")
            if number is None and not self.under_way:
                raise OpmdError("No calibration is under way. `opmd calibrate --undo` undoes one.")
            if attempt.adopted is self.current and self.previous:
                self._adopt(self.previous)
                self.previous = attempt.displaced
            attempt.ended.set()
            error = "It was cancelled."
            attempt.progress = attempt.progress | {
                "state": "failed",
                "error": error,
                "cancelled": True,
            }
        attempt.worker.close()
        log.info("The calibration was cancelled, and the old one stays.")

    def undo(self) -> int:
        """Exchange the calibration for the one before it, from the sample that is returned."""
        with self._lock:
            self._refuse_if_under_way()
            if self.previous is None:
                raise OpmdError("This daemon has had no other calibration, so none is put back.")
            sample = self._adopt(self.previous)
        log.info("The calibration before is put back, from sample %d.", sample)
        return sample

    def close(self) -> None:
        if attempt := self._attempt:
            error = "The daemon stopped. Start it and calibrate again."
            self._end(attempt, state="failed", error=error)
            attempt.worker.close()

    def _refuse_if_under_way(self) -> None:
        if self.under_way and (progress := self.progress()):
            raise OpmdError(
                f"A calibration is under way, with {progress['remaining_s']:.0f} s left to "
                "collect. Wait for it to end, or run `opmd calibrate --cancel`."
            )

    def _adopt(self, adopted: Adopted) -> int:
        self.current, self.previous = adopted, self.current
        change = Recalibration(self._publisher.raw.stop, adopted.calibration or self._blank)
        return self._schedule.add(change).sample

    def _update(self, attempt: _Attempt, **fields: Any) -> bool:
        """Change the progress, and return true, unless the attempt has ended."""
        with self._lock:
            if going := not attempt.ended.is_set():
                attempt.progress = attempt.progress | fields
            return going

    def _end(self, attempt: _Attempt, **fields: Any) -> bool:
        with self._lock:
            going = self._update(attempt, **fields)
            attempt.ended.set()
            return going

    def _run(self, attempt: _Attempt, spec: ChainSpec) -> None:
        worker = attempt.worker
        try:
            worker.build(EmptyRoomCollector, spec)
            self._collect(attempt)
            self._update(attempt, state="learning")
            calibration, _ = worker.call(EmptyRoomCollector.fit, wall_ns())
            adopted = Adopted(calibration, tuple(worker.call(EmptyRoomCollector.signs)))
        except Exception as error:
            if not attempt.ended.is_set():
                reason = str(as_opmd_error(error))
                if self._end(attempt, state="failed", error=reason):
                    log.error("The calibration failed, and the old one stays. %s", reason)
            return
        finally:
            worker.close()
        with self._lock:
            if attempt.ended.is_set():
                return
            attempt.adopted, attempt.displaced = adopted, self.previous
            sample = self._adopt(adopted)
        # Done means in force, so that the next status shows the new chain.
        while self._clean.position <= sample and not attempt.ended.wait(_POLL_S):
            pass
        if self._end(attempt, state="done", sample=sample):
            log.info(
                "A calibration of %.1f s is in force from sample %d.", calibration.seconds, sample
            )

    def _collect(self, attempt: _Attempt) -> None:
        publisher, position = self._publisher, attempt.first
        block_size = math.ceil(COLLECTED_BLOCK_S * publisher.rate)
        since, silent_s = publisher.events.next_id, 0.0
        while position < attempt.stop:
            samples = min(block_size, attempt.stop - position)
            if publisher.raw.stop >= position + samples:
                block = publisher.fetch("raw", position, samples)
                events, _, since = publisher.events.since(since)
                in_range = (e for e in events if e["sample"] < attempt.stop)
                block.events = tuple(map(wire.decode_event, in_range))
                attempt.worker.call(EmptyRoomCollector.add, block)
                position, silent_s = block.stop, 0.0
            elif attempt.ended.wait(_POLL_S) or (silent_s := silent_s + _POLL_S) > _TIMEOUT_S:
                raise OpmdError("The source gave no samples. Check the device, and try again.")
