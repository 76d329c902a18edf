"""Analog trigger lines as events at exact samples."""

from typing import Literal

import numpy as np
from pydantic import Field

from ..core.block import Array, Block
from ..core.errors import ConfigError, suggest
from ..core.events import Event
from ..core.layout import Layout
from ..core.settings import Settings

_MAX_BITS = 32


class TriggerSettings(Settings):
    """How trigger lines become events."""

    threshold_v: float = 2.0
    """The level at which a line switches."""
    polarity: Literal["rising", "falling"] = "rising"
    """The edge that makes an event."""
    debounce_s: float = Field(default=0.005, ge=0, le=10)
    """An edge counts only if its line was at rest for this long before it."""
    min_width_s: float = Field(default=0.0, ge=0, le=10)
    """Shorter pulses are ignored."""
    groups: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """Lines that form one code, the lowest bit first: {stimulus = ["T1", "T2", "T3"]}."""
    skew_s: float = Field(default=0.002, ge=0, le=1)
    """Lines of a group that switch within this time belong to the same code."""
    coded: tuple[str, ...] = ()
    """Lines whose value is itself the code. Those whose unit is not V always are."""


class TriggerDetector:
    """The edge detector of all trigger lines, which gives `trigger` events.

    A line that is already active at the start, or after a gap, makes no event.
    """

    def __init__(self, settings: TriggerSettings, layout: Layout, rate: float) -> None:
        self._rows = layout.rows("trigger")
        lines = [layout.names[row] for row in self._rows]
        grouped = [line for group in settings.groups.values() for line in group]
        for line in (*grouped, *settings.coded):
            if line not in lines:
                remedy = suggest(line, lines) if lines else "This source has none."
                raise ConfigError(f"[triggers] names {line!r}, which is no trigger line. {remedy}")
        for name, group in settings.groups.items():
            if not 0 < len(set(group)) == len(group) <= _MAX_BITS:
                raise ConfigError(
                    f"The trigger group {name!r} needs 1 to {_MAX_BITS} lines, each named once."
                )
        coded = {*settings.coded, *(c.name for c in layout.channels if c.unit != "V")} - {*grouped}
        self._coded = np.flatnonzero([line in coded for line in lines])
        groups = [*settings.groups.items(), *((n, (n,)) for n in lines if n not in grouped)]
        self._decoders = [
            _Decoder(name, [lines.index(line) for line in group], group[0] in coded, settings, rate)
            for name, group in groups
        ]
        self._compare = np.greater if settings.polarity == "rising" else np.less
        self._threshold = settings.threshold_v
        self._next: int | None = None
        self._resting = False

    def process(self, block: Block) -> list[Event]:
        """Return the triggers that this block completes, in the order of their samples."""
        if not self._decoders or not block.samples:
            return []
        volts = block.data.take(self._rows, axis=0)
        levels = self._compare(volts, self._threshold)
        if len(self._coded):
            levels = levels.astype(np.int64)
            levels[self._coded] = np.rint(np.nan_to_num(volts[self._coded]).clip(0, 2**_MAX_BITS))
        restart, self._next = block.first != self._next, block.stop
        if self._resting and not np.count_nonzero(levels):
            return []
        events = [e for d in self._decoders for e in d.process(levels, block.first, restart)]
        self._resting = all(decoder.resting for decoder in self._decoders)
        return sorted(events, key=lambda event: event.sample)


class _Decoder:
    """The debouncer and decoder of the word that one line, or one group of lines, forms."""

    def __init__(
        self, name: str, lines: list[int], coded: bool, settings: TriggerSettings, rate: float
    ) -> None:
        self._lines, self._coded = lines, coded
        self._name, self._weights = name, 2 ** np.arange(len(lines), dtype=np.int64)
        self._debounce = round(settings.debounce_s * rate)
        self._width = round(settings.min_width_s * rate)
        self._wait = max(self._width - 1, round(settings.skew_s * rate) if len(lines) > 1 else 0)
        self._word = self._code = 0
        self._onset: int | None = None
        self._fallen: list[tuple[int, int]] = []

    @property
    def resting(self) -> bool:
        return not self._word and self._onset is None

    def process(self, levels: Array, first: int, restart: bool) -> list[Event]:
        words = self._weights @ levels[self._lines]
        events = []
        if restart:
            events += self._complete(np.inf)
            self._word = int(words[0])
        for at in np.flatnonzero(words != np.append(self._word, words[:-1])).tolist():
            events += self._complete(first + at)
            self._change(first + at, int(words[at]))
        return events + self._complete(first + len(words))

    def _change(self, sample: int, word: int) -> None:
        self._fallen = [(at, bits) for at, bits in self._fallen if sample - at < self._debounce]
        risen = word if self._coded else word & ~self._word
        for _, bits in self._fallen:
            risen = risen * (word != bits) if self._coded else risen & ~bits
        self._fallen.append((sample, self._word if self._coded else self._word & ~word))
        if risen and self._onset is None:
            self._onset, self._code = sample, 0
        self._word = word
        self._code |= word

    def _complete(self, now: float) -> list[Event]:
        """Close the pending trigger if its wait ended before the sample `now`."""
        if self._onset is None or now <= self._onset + self._wait:
            return []
        onset, self._onset = self._onset, None
        if self._width > 1 and not self._word:
            self._fallen = []
            return []
        return [Event(onset, "trigger", {"channel": self._name, "code": self._code})]
