"""Calibration of the running daemon, off the hot path."""

import logging
import math
import threading
import time
from typing import Any

from ...core.changes import Recalibration
from ...core.errors import OpmdError, as_opmd_error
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


class Calibrator:
    """A thread that hands the next seconds of `raw` to a child process, and schedules its fit."""

    def __init__(
        self,
        schedule: ChangeSchedule,
        publisher: Publisher,
        clean: Consumer,
        standby: Worker[EmptyRoomCollector] | None,
    ) -> None:
        """With a `standby`, no process is started while the driver is open."""
        self._standby = standby
        self._schedule, self._publisher, self._clean = schedule, publisher, clean
        self._progress: dict[str, Any] | None = None
        self._stop = 0
        self._worker: Worker[EmptyRoomCollector] | None = None
        self._closed = threading.Event()

    def start(self, spec: ChainSpec, seconds: float) -> dict[str, Any]:
        progress, rate = self.progress(), self._publisher.rate
        if progress and progress["state"] in ("collecting", "learning"):
            raise OpmdError(
                f"A calibration is under way, with {progress['remaining_s']:.0f} s left to "
                "collect. Wait for it to end."
            )
        if seconds > (longest := _MAX_VALUES / len(spec.layout) / rate):
            raise OpmdError(f"With this many channels the limit is {longest:.0f} s. Ask for less.")
        first, samples = self._publisher.raw.stop, math.ceil(seconds * rate)
        number = progress["id"] + 1 if progress else 1
        self._stop = first + samples
        self._progress = {"id": number, "seconds": seconds, "sample": None, "error": None}
        self._update(state="collecting")
        standby = self._standby
        self._worker = standby if standby and standby.alive else Worker("calibration", "lower")
        threading.Thread(target=self._run, args=(self._worker, spec, first), daemon=True).start()
        return {"id": number, "first": first, "samples": samples, "seconds": seconds}

    def progress(self) -> dict[str, Any] | None:
        remaining_s = max(0, self._stop - self._publisher.raw.stop) / self._publisher.rate
        return self._progress and self._progress | {"remaining_s": remaining_s}

    def close(self) -> None:
        self._closed.set()
        self._release()
        if self._progress and self._progress["state"] not in ("done", "failed"):
            self._update(state="failed", error="The daemon stopped. Start it and calibrate again.")

    def _release(self) -> None:
        if self._worker and self._worker is not self._standby:
            self._worker.close()

    def _update(self, **fields: Any) -> None:
        self._progress = (self._progress or {}) | fields

    def _run(self, worker: Worker[EmptyRoomCollector], spec: ChainSpec, first: int) -> None:
        try:
            worker.build(EmptyRoomCollector, spec)
            self._collect(worker, first)
            self._update(state="learning")
            calibration, _ = worker.call(EmptyRoomCollector.fit, time.time_ns())
            self._release()
            sample = self._schedule.add(Recalibration(self._publisher.raw.stop, calibration)).sample
            # Done means in force, so that the next status shows the new chain.
            while self._clean.position <= sample:
                if self._closed.wait(_POLL_S):
                    return
        except Exception as error:
            self._release()
            if not self._closed.is_set():
                reason = str(as_opmd_error(error))
                self._update(state="failed", error=reason)
                log.error("The calibration failed, and the old one stays. %s", reason)
        else:
            self._update(state="done", sample=sample)
            log.info(
                "A calibration of %.1f s is in force from sample %d.", calibration.seconds, sample
            )

    def _collect(self, worker: Worker[EmptyRoomCollector], position: int) -> None:
        raw, block_size = self._publisher.raw, math.ceil(COLLECTED_BLOCK_S * self._publisher.rate)
        last_active = time.monotonic()
        while position < self._stop:
            samples = min(block_size, self._stop - position)
            if raw.stop >= position + samples:
                block = self._publisher.fetch("raw", position, samples)
                worker.call(EmptyRoomCollector.add, block)
                position, last_active = block.stop, time.monotonic()
            elif self._closed.wait(_POLL_S) or time.monotonic() - last_active > _TIMEOUT_S:
                raise OpmdError("The source gave no samples. Check the device, and try again.")
