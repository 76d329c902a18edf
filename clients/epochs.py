"""Epochs around triggers, and their running averages."""

import logging
import math
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..core.block import Array, Block
from ..core.errors import ConfigError
from ..core.events import Event
from ..core.layout import Layout
from ..core.ring import Overrun, Ring

log = logging.getLogger(__name__)

_LATE_S = 3.0
"""How long after its data a trigger may arrive."""
_MAX_EPOCH_S = 60.0


@dataclass(frozen=True, slots=True)
class Epoch:
    """One trial: the samples of every channel around a trigger.

    Attributes
    ----------
    data : ndarray, shape (n_channels, n_times)
        The samples, as float32. Field channels are in tesla.
    times : ndarray, shape (n_times,)
        The seconds from the trigger.
    sample : int
        The trigger's sample index.
    code : int
        The trigger's code.
    channel : str
        The name of the trigger's line or group.
    bad : tuple of int
        The rows that were masked in any block that the epoch touches.
    """

    data: Array
    times: Array
    sample: int
    code: int
    channel: str
    bad: tuple[int, ...] = ()


class Epocher:
    """Streaming epoch extraction from blocks. A trigger may come before or after its data."""

    def __init__(
        self,
        layout: Layout,
        rate: float,
        tmin: float = -0.2,
        tmax: float = 0.5,
        codes: Collection[int] | None = None,
    ) -> None:
        if not -_MAX_EPOCH_S <= tmin < tmax <= _MAX_EPOCH_S:
            raise ConfigError(f"Give tmin below tmax, both within ±{_MAX_EPOCH_S:g} s.")
        self._offset, last = round(tmin * rate), round(tmax * rate)
        self.times = np.arange(self._offset, last + 1) / rate
        self.dropped = 0
        """Triggers whose epoch had a gap, or began before the first block."""
        self._codes = codes
        self._step = math.ceil(rate)
        span = max(last, 0) - self._offset + 1
        self._ring = Ring(len(layout), span + round(_LATE_S * rate) + self._step)
        self._triggers: list[Event] = []
        self._masks: deque[tuple[int, int, tuple[int, ...]]] = deque()

    def process(self, block: Block) -> list[Epoch]:
        """Return the epochs that this block and its events complete."""
        self._triggers += [
            event
            for event in block.events
            if event.kind == "trigger"
            and (self._codes is None or event.fields["code"] in self._codes)
        ]
        if block.bad:
            self._masks.append((block.first, block.stop, block.bad))
        epochs = self._complete()
        while block.samples:  # In steps, so that a long block cannot overrun the ring.
            part, block = block.split(min(block.first + self._step, block.stop))
            self._ring.write(part)
            epochs += self._complete()
        while self._masks and self._masks[0][1] <= self._ring.start:
            self._masks.popleft()
        return epochs

    def _complete(self) -> list[Epoch]:
        newest = self._ring.stop - self._offset - len(self.times)
        due = [trigger for trigger in self._triggers if trigger.sample <= newest]
        self._triggers = [trigger for trigger in self._triggers if trigger.sample > newest]
        return [epoch for trigger in due if (epoch := self._cut(trigger))]

    def _cut(self, trigger: Event) -> Epoch | None:
        first, samples = trigger.sample + self._offset, len(self.times)
        try:
            cut = self._ring.read(first, samples)
        except Overrun:
            cut = None
        if cut is None or cut.samples < samples:
            self.dropped += 1
            log.warning("The epoch at sample %d lacks samples, and is dropped.", trigger.sample)
            return None
        bad = {row for a, b, rows in self._masks if a < cut.stop and b > first for row in rows}
        code, line = trigger.fields["code"], trigger.fields["channel"]
        return Epoch(cut.data, self.times, trigger.sample, code, line, tuple(sorted(bad)))


class Averages:
    """A running average of epochs for each trigger code, with peak-to-peak rejection.

    A channel's mean leaves out the trials in which it was bad or not finite.

    Parameters
    ----------
    layout : Layout
        The channels of the epochs, as in `Subscriber.layout`.
    reject : float | None
        The peak-to-peak field in tesla, on any good primary, above which a trial is rejected.
        With None, all are accepted.
    baseline : bool
        Whether each channel's mean before the trigger is subtracted.

    Attributes
    ----------
    trials : collections.Counter
        By code, the number of trials in the average.
    rejected : collections.Counter
        By code, the number of rejected trials.
    """

    def __init__(self, layout: Layout, reject: float | None = None, baseline: bool = True) -> None:
        self.trials: Counter[int] = Counter()
        self.rejected: Counter[int] = Counter()
        self._primaries = layout.rows("primary")
        self._reject = reject
        self._baseline = baseline
        self._sums: dict[int, Array] = {}
        self._counts: dict[int, Array] = {}

    def add(self, epoch: Epoch) -> bool:
        """Add a trial to the average of its code, unless it is rejected.

        Parameters
        ----------
        epoch : Epoch
            The trial. All those of one code must have the same times.

        Returns
        -------
        accepted : bool
            False if the trial exceeded `reject`.
        """
        good: Array = np.all(np.isfinite(epoch.data), axis=1)
        good[list(epoch.bad)] = False
        data = np.where(good[:, None], epoch.data, 0).astype(np.float64)
        if self._reject is not None and (np.ptp(data[self._primaries], 1) > self._reject).any():
            self.rejected[epoch.code] += 1
            return False
        if self._baseline and (before := epoch.times < 0).any():
            data -= data[:, before].mean(axis=1, keepdims=True)
        self._sums[epoch.code] = self._sums.get(epoch.code, 0) + data
        self._counts[epoch.code] = self._counts.get(epoch.code, 0) + good.astype(int)
        self.trials[epoch.code] += 1
        return True

    def mean(self, code: int) -> Array:
        """Return the evoked response to one code.

        Parameters
        ----------
        code : int
            The trigger code.

        Returns
        -------
        mean : ndarray, shape (n_channels, n_times)
            The average, in the epochs' units. A channel that was bad in every trial reads 0.

        Raises
        ------
        KeyError
            If no trial of that code has been accepted.
        """
        return self._sums[code] / np.maximum(self._counts[code], 1)[:, None]
