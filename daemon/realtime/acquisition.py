"""The thread that takes blocks from the driver. It waits for nothing else."""

import threading
import time
from collections.abc import Callable
from typing import Any

from ...core.block import Block
from ...core.errors import OpmdError, as_opmd_error
from ...core.events import Event
from ...core.wall_clock import wall_ns
from ...drivers.base import Driver
from ...pipeline.inspection import RawInspection
from .publisher import Publisher
from .schedule import ChangeSchedule

_MAX_LIMIT_CHANGES = 10_000


class Acquisition:
    """The producer: it reads the driver, inspects each block and publishes it as `raw`.

    `on_block` is then given the block, in the same thread.
    """

    def __init__(
        self,
        driver: Driver,
        inspection: RawInspection,
        schedule: ChangeSchedule,
        publisher: Publisher,
        on_block: Callable[[Block], None],
    ) -> None:
        self._driver, self._inspection, self._schedule, self._publisher = (
            driver,
            inspection,
            schedule,
            publisher,
        )
        self._on_block = on_block
        self._stopping = False
        self._next: int | None = None
        self._gap_reason: str | None = None
        self.thread = threading.Thread(target=self._run, name="acquisition", daemon=True)
        self.last_active = time.monotonic()
        """When the driver last answered, if only with an empty block."""
        self.gaps = self.lost = 0
        self.device: dict[str, Any] | None = None
        self.limit_changes: list[dict[str, Any]] = []
        """Where a new gain moved a channel's rails. Unlike events, they last the whole run."""
        self.error: OpmdError | None = None

    def stop(self) -> None:
        self._stopping = True

    def give_up(self, error: OpmdError) -> None:
        """End without the thread, which hangs."""
        self.error = self.error or error

    @property
    def running(self) -> bool:
        return self.thread.is_alive() and self.error is None

    def _run(self) -> None:
        try:
            while not self._stopping and (block := self._driver.read()) is not None:
                if self.error:
                    return
                self._process(block)
                self.last_active = time.monotonic()
        except BaseException as error:  # Or a library's `sys.exit` would pass for the source's end.
            self.give_up(as_opmd_error(error))

    def _process(self, block: Block) -> None:
        """One block, from the driver to the socket. What can wait comes after the send."""
        block.acquired = block.acquired or wall_ns()
        masks, events = self._inspection.inspect(block)
        for event in events:
            self._publish_event(event)
        if not block.samples:
            return
        if block.first != self._next:
            self._resume(block)
        self._publisher.publish_block("raw", block)

        self._next, self._gap_reason = block.stop, None
        for mask in masks:
            self._schedule.add(mask)
        self._on_block(block)
        for event in self._inspection.triggers.process(block):
            self._publisher.publish_event(event)
        self._publisher.clock.observe(block)

    def _resume(self, block: Block) -> None:
        self._publisher.clock.anchor(block)
        first = self._next or 0
        if lost := block.first - first:
            self.gaps, self.lost = self.gaps + 1, self.lost + lost
            reason = self._gap_reason or "source"
            self._publisher.publish_event(Event(first, "gap", {"samples": lost, "reason": reason}))

    def _publish_event(self, event: Event) -> None:
        fields = event.fields
        if event.kind == "device" and fields.get("state") != "sensor":
            self.device = {"state": fields.get("state"), "detail": fields.get("detail")}
            if fields.get("state") == "lost":
                self._gap_reason = fields.get("reason", "device")
        elif event.kind == "channel" and "limit" in fields:
            change = {
                "sample": event.sample,
                "channel": fields["channel"],
                "limit": fields["limit"],
            }
            self.limit_changes = [*self.limit_changes[1 - _MAX_LIMIT_CHANGES :], change]
        self._publisher.publish_event(event)
