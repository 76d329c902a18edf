"""The reading of one task: an unbroken segment of acquisition, and its place in time."""

import math
import time
from typing import Protocol

from ...core.block import Array
from .errors import DeviceError
from .front_end import FrontEnd, ScanTiming

# The chassis' clock is within 50 ppm; the rest allows for the host's.
_MAX_CLOCK_DRIFT = 200e-6
_MAX_READ_S = 0.5
_READ_TIMEOUT_S = 0.25


class AnalogTask(Protocol):
    """What the driver needs of a task: a `Task` on a server, or a `LocalTask`."""

    timing: ScanTiming
    unavailable: set[str]

    def start(self) -> None: ...

    def read(self, samples: int, timeout_s: float) -> Array: ...

    def close(self) -> None: ...


class TaskReader:
    """A reader of a running task, which decimates its samples and gives them their index.

    Creating it starts the task. The first sample gets the index that `earlier`, the reader of the
    task before, would have reached by then.
    """

    def __init__(
        self, task: AnalogTask, front_end: FrontEnd, block_s: float, earlier: "TaskReader | None"
    ) -> None:
        self._task, self._front_end = task, front_end
        self._decimator = front_end.decimator()
        self._adc_rate = front_end.timing.adc_rate
        self._block = max(1, round(block_s * front_end.rate)) * front_end.factor
        self._converted = 0
        task.start()
        self._last_data_at = time.perf_counter()
        # When the first conversion took place. No sample arrives early, so every read bounds it.
        self._origin = self._last_data_at
        # The same as if the buffer had been empty at the last short read: for catching up only.
        self._drained_origin = self._last_data_at
        self._base = 0
        if earlier:
            start = self._origin + self._decimator.lead / self._adc_rate
            self._base = max(earlier.sample_at(start), earlier.next + 1)
        self.next: int = self._base
        """The index of the next sample that `read` returns."""

    def sample_at(self, moment: float) -> int:
        """The index of the instant at which `time.perf_counter` read `moment`."""
        conversions = (moment - self._origin) * self._adc_rate - self._decimator.lead
        return self._base + math.floor(conversions / self._front_end.factor)

    def read(self) -> Array:
        """The published channels in volts, as (channels, samples); there may be no samples."""
        # Reads of one block could not keep up over a slow link, so a backlog is taken at once.
        backlog = (time.perf_counter() - self._drained_origin) * self._adc_rate - self._converted
        blocks = int(min(backlog, _MAX_READ_S * self._adc_rate) // self._block)
        block_s = self._block / self._adc_rate
        wanted, timeout_s = self._block, block_s + _READ_TIMEOUT_S
        if blocks > 1:
            wanted, timeout_s = blocks * self._block, block_s
        # Ending on a conversion that completes an output saves waiting for the next read.
        wanted += (2 * self._decimator.lead + 1 - self._converted - wanted) % self._front_end.factor

        asked = time.perf_counter()
        volts = self._task.read(wanted, timeout_s)
        now = time.perf_counter()
        self._converted += volts.shape[1]
        origin = now - self._converted / self._adc_rate
        drift = _MAX_CLOCK_DRIFT * volts.shape[1] / self._adc_rate
        self._origin = min(self._origin + drift, origin)
        short = volts.shape[1] < wanted
        self._drained_origin = origin if short else min(self._drained_origin + drift, origin)
        if volts.shape[1]:
            self._last_data_at = now
        elif asked - self._last_data_at > self._front_end.settings.timeout_s:
            raise DeviceError(
                f"The device has sent nothing for {now - self._last_data_at:.0f} s. Check its USB "
                "cable, and turn off USB power saving.",
                "stall",
            )
        result = self._decimator.process(volts[self._front_end.rows])
        self.next += result.shape[1]
        return result
