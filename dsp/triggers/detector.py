"""The detection of edges and codes on trigger lines, block by block."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ...core.block import Array, Block
from ...core.errors import ConfigError, listing, suggest
from ...core.events import Event, TriggerLine, TriggerLines
from ...core.layout import Layout
from .lines import MAX_CODE, is_new_code, line_by_unit
from .settings import TriggerSettings

_MAX_BITS = 32


class TriggerDetector:
    """The edge detector of all trigger lines, which gives `trigger` events.

    `lines` is what a file's values show of each line. Without it, the unit alone decides. The
    settings win over both. A line that is already active at the start, or after a gap, makes no
    event.
    """

    def __init__(
        self,
        settings: TriggerSettings,
        layout: Layout,
        rate: float,
        lines: TriggerLines | None = None,
    ) -> None:
        self._rows = layout.rows("trigger")
        channels = [layout.channels[row] for row in self._rows]
        names = [channel.name for channel in channels]
        _check_names(settings, names)
        grouped = {name for group in settings.groups.values() for name in group}
        found = {c.name: (lines or {}).get(c.name) or line_by_unit(c) for c in channels}
        for group in settings.groups.values():
            # One bit of a code may well be set for most of the time.
            idles_high = all(found[name].idles_high for name in group)
            for name in group:
                kind = "analog" if found[name].kind == "analog" else "bit"
                found[name] = replace(found[name], kind=kind, idles_high=idles_high, doubt=None)
        self._lines = {name: _as_set(line, name, settings) for name, line in found.items()}
        read = [*self._lines.values()]
        self._thresholds = np.array([[line.threshold] for line in read])
        self._signs = np.array([[-1 if line.idles_high else 1] for line in read])
        self._coded = [at for at, line in enumerate(read) if line.kind == "code"]
        self._idle = np.array([[read[at].idle_code] for at in self._coded], np.int64)
        self._decoders: list[_Decoder] = [
            _BitDecoder(name, [*map(names.index, group)], settings, rate)
            for name, group in settings.groups.items()
        ]
        for at, (name, line) in enumerate(self._lines.items()):
            if line.kind == "code":
                self._decoders.append(_CodeDecoder(name, at, line.idle_code, settings, rate))
            elif name not in grouped:
                self._decoders.append(_BitDecoder(name, [at], settings, rate))
        self._next: int | None = None
        self._resting = False

    def doubts(self) -> list[str]:
        """A sentence on each line, or set of lines, that could be read in another way."""
        doubted: dict[str, list[str]] = {}
        for name, line in self._lines.items():
            if line.doubt:
                doubted.setdefault(line.doubt, []).append(name)
        return [
            f"{'Each of' if len(names) > 1 else 'The trigger line'} {listing(names)} {doubt}"
            for doubt, names in doubted.items()
        ]

    def process(self, block: Block) -> list[Event]:
        """Return the triggers that this block completes, in the order of their samples."""
        if not self._decoders or not block.samples:
            return []
        values = block.data.take(self._rows, axis=0)
        # NaN is at rest, on every kind of line.
        levels = self._signs * (values - self._thresholds) > 0
        codes = None
        if self._coded:
            codes = np.where(np.isnan(values[self._coded]), self._idle, values[self._coded])
            codes = np.rint(codes.clip(-MAX_CODE, MAX_CODE)).astype(np.int64)
            levels[self._coded] = codes != self._idle
        restart, self._next = block.first != self._next, block.stop
        if self._resting and not np.count_nonzero(levels):
            return []
        if codes is not None:
            levels = levels.astype(np.int64)
            levels[self._coded] = codes
        events = [e for d in self._decoders for e in d.process(levels, block.first, restart)]
        self._resting = all(decoder.resting for decoder in self._decoders)
        return sorted(events, key=lambda event: event.sample)

    def flush(self) -> list[Event]:
        """Return the triggers whose wait the end of the data cuts short."""
        events = [event for decoder in self._decoders for event in decoder.complete(np.inf)]
        return sorted(events, key=lambda event: event.sample)


def _check_names(settings: TriggerSettings, lines: list[str]) -> None:
    grouped = (line for group in settings.groups.values() for line in group)
    for line in (*grouped, *settings.coded, *settings.analog):
        if line not in lines:
            remedy = suggest(line, lines) if lines else "This source has none."
            raise ConfigError(f"[triggers] names {line!r}, which is no trigger line. {remedy}")
    if both := sorted({*settings.coded} & {*settings.analog}):
        raise ConfigError(f"[triggers] lists {listing(both)} as coded and as analog. Choose one.")
    for name, group in settings.groups.items():
        if not 0 < len(set(group)) == len(group) <= _MAX_BITS:
            raise ConfigError(
                f"The trigger group {name!r} needs 1 to {_MAX_BITS} lines, each named once."
            )


def _as_set(line: TriggerLine, name: str, settings: TriggerSettings) -> TriggerLine:
    """The line with the user's settings applied. What the user has decided is in no doubt."""
    given = settings.model_fields_set
    if name in settings.analog:
        line = TriggerLine(idles_high=line.idles_high)
    if name in settings.coded and not any(name in group for group in settings.groups.values()):
        line = replace(line, kind="code", doubt=None)
    if "threshold_v" in given and line.kind == "analog":
        line = replace(line, threshold=settings.threshold_v, doubt=None)
    if "polarity" in given and line.kind != "code":
        line = replace(line, idles_high=settings.polarity == "falling", doubt=None)
    return line


class _Decoder(ABC):
    """The debouncer and decoder of the word that one line, or one group of lines, forms."""

    def __init__(
        self, name: str, idle: int, has_skew: bool, settings: TriggerSettings, rate: float
    ) -> None:
        self._name, self._idle = name, idle
        self._debounce = round(settings.debounce_s * rate)
        self._width = round(settings.min_width_s * rate)
        skew = max(1, round(settings.skew_s * rate)) if has_skew and settings.skew_s else 0
        self._wait = max(self._width - 1, skew)
        self._word = self._code = idle
        self._onset: int | None = None
        # The bits that fell, or the codes that ended, within the debouncing time, and when.
        self._ended: list[tuple[int, int]] = []

    @property
    def resting(self) -> bool:
        return self._word == self._idle and self._onset is None

    @abstractmethod
    def _words(self, levels: Array) -> Array:
        """This decoder's word at each sample, from (lines, samples) of bits and codes."""

    @abstractmethod
    def _change(self, sample: int, word: int) -> list[Event]:
        """Take a step from `self._word` to `word`, and return a trigger that it cuts short."""

    def process(self, levels: Array, first: int, restart: bool) -> list[Event]:
        words = self._words(levels)
        events = []
        if restart:
            events += self.complete(np.inf)
            self._word = int(words[0])
        for at in np.flatnonzero(words != np.append(self._word, words[:-1])).tolist():
            sample, word = first + at, int(words[at])
            self._ended = [end for end in self._ended if sample - end[0] < self._debounce]
            events += self.complete(sample)
            events += self._change(sample, word)
            self._word = word
        return events + self.complete(first + len(words))

    def complete(self, now: float) -> list[Event]:
        """Close the pending trigger if its wait ended before the sample `now`."""
        if self._onset is None or now <= self._onset + self._wait:
            return []
        onset, self._onset = self._onset, None
        if self._width > 1 and self._word == self._idle:
            self._ended = []
            return []
        return [Event(onset, "trigger", {"channel": self._name, "code": self._code})]


class _BitDecoder(_Decoder):
    """The decoder of one two-level line, or of a group with a bit on each line."""

    def __init__(self, name: str, lines: list[int], settings: TriggerSettings, rate: float) -> None:
        super().__init__(name, 0, len(lines) > 1, settings, rate)
        self._lines, self._weights = lines, 2 ** np.arange(len(lines), dtype=np.int64)

    def _words(self, levels: Array) -> Array:
        return self._weights @ levels[self._lines]

    def _change(self, sample: int, word: int) -> list[Event]:
        risen = word & ~self._word
        for _, bits in self._ended:
            risen &= ~bits
        self._ended.append((sample, self._word & ~word))
        if risen and self._onset is None:
            self._onset, self._code = sample, 0
        self._code |= word
        return []


class _CodeDecoder(_Decoder):
    """The decoder of a line whose value is the code. A step that only clears bits is none."""

    def __init__(
        self, name: str, line: int, idle: int, settings: TriggerSettings, rate: float
    ) -> None:
        super().__init__(name, idle, True, settings, rate)
        self._line = line
        self._from_idle = True

    def _words(self, levels: Array) -> Array:
        return levels[self._line]

    def _change(self, sample: int, word: int) -> list[Event]:
        bounced = any(word == code for _, code in self._ended)
        self._ended.append((sample, self._word))
        is_new, events = bool(is_new_code(self._word, word, self._idle)), []
        if self._onset is not None and word != self._idle:
            # Out of idle, late bits can only be set. From code to code they are also cleared.
            keeps_bits = not is_new_code(word, self._code, self._idle)
            if self._word != self._idle and (keeps_bits or not self._from_idle):
                self._code = word
            elif is_new and not bounced and self._width <= 1:
                events = self.complete(np.inf)
        if self._onset is None and is_new and not bounced:
            self._onset, self._code, self._from_idle = sample, word, self._word == self._idle
        return events
