"""Channels and segments that state their own starts, put on one axis of samples."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.block import Array
from ...core.errors import listing
from ...core.events import Event
from ...core.layout import Layout
from ...core.spans import segments
from ..limits import MAX_PAUSE_S

Source = Callable[[Sequence[str], int, int], Array]
"""(names, offset, count) -> (names, count) of stored values."""


class Piece(NamedTuple):
    """Evenly spaced values of a channel: `length` of them, from `offset` in their source."""

    source: Source
    offset: int
    length: int
    start_s: float | None = None
    """From any origin that all pieces share. None if it follows on from the piece before."""
    slack_s: float = 0.0
    """By how much `start_s` may be off."""
    stretch: float = 1.0
    """The recording's samples for each value: other than 1 for a line with a rate of its own."""


class _Placed(NamedTuple):
    """A piece, and the recording's samples that it covers."""

    first: int
    stop: int
    piece: Piece


class Placement:
    """The samples of a recording whose channels come in pieces.

    It spans the field channels. Where all of them pause, there is a gap. Where one channel has no
    values, it is NaN; but a trigger line holds its level, so that no edge is made up.
    """

    def __init__(self, layout: Layout, pieces: Mapping[str, Sequence[Piece]], rate: float) -> None:
        self._layout, self._rate = layout, rate
        self._joins: set[int] = set()
        self.warnings: list[str] = []
        alike: dict[tuple[Piece, ...], list[int]] = defaultdict(list)
        for row, name in enumerate(layout.names):
            alike[tuple(pieces[name])].append(row)
        fields = set(layout.field_rows.tolist()) or set(range(len(layout)))
        starts = [own[0].start_s for own, rows in alike.items() if fields & set(rows)]
        self.start_s = _earliest([start for start in starts if start is not None])
        """Of sample 0, from the pieces' origin; None if they state none."""
        self._groups = [(rows, self._place(own, rows)) for own, rows in alike.items()]
        main = [each for rows, placed in self._groups if fields & set(rows) for each in placed]
        self.samples = max(each.stop for each in main)
        covered = [Event(each.first, "gap", {"samples": each.stop - each.first}) for each in main]
        self._pauses = segments(covered, 0, self.samples)
        self._note_findings()

    def events(self) -> list[Event]:
        """A gap for each pause, and a join wherever a piece could not be put where it says."""
        return [
            *(Event(a, "gap", {"samples": b - a, "reason": "pause"}) for a, b in self._pauses),
            *(Event(sample, "marker", {"text": "BAD_time_jump"}) for sample in sorted(self._joins)),
        ]

    def sample_of(self, name: str, source: Source, offset: int) -> int:
        """Where a value of a channel has come to lie."""
        row = self._layout.index(name)
        placed = next(placed for rows, placed in self._groups if row in rows)
        return next(
            first + round((offset - piece.offset) * piece.stretch)
            for first, _, piece in placed
            if piece.source == source and 0 <= offset - piece.offset < piece.length
        )

    def read(self, offset: int, samples: int) -> Array:
        """(channels, samples), as `Recording.stored` gives them."""
        data, stop = np.full((len(self._layout), samples), np.nan), offset + samples
        for rows, placed in self._groups:
            lines = [row for row in rows if self._layout.channels[row].kind == "trigger"]
            at = max(0, bisect_right(placed, offset, key=lambda each: each.first) - 1)
            if lines and offset < placed[0].first:
                data[lines] = self._values(lines, placed[0], placed[0].first, placed[0].first + 1)
            while at < len(placed) and (each := placed[at]).first < stop:
                if (start := max(offset, each.first)) < (end := min(stop, each.stop)):
                    data[rows, start - offset : end - offset] = self._values(rows, each, start, end)
                if lines and each.stop < stop:
                    last = self._values(lines, each, each.stop - 1, each.stop)
                    data[lines, max(0, each.stop - offset) :] = last
                at += 1
        for start, end in self._pauses:
            if start < stop and end > offset:
                data[self._layout.field_rows, max(0, start - offset) : end - offset] = 0
        return data

    def _values(self, rows: list[int], placed: _Placed, start: int, stop: int) -> Array:
        piece, names = placed.piece, [self._layout.names[row] for row in rows]
        if piece.stretch == 1:
            return piece.source(names, piece.offset + start - placed.first, stop - start)
        latest = ((np.arange(start, stop) - placed.first) / piece.stretch + 1e-6).astype(int)
        latest = latest.clip(max=piece.length - 1)
        first, count = int(latest[0]), int(latest[-1] - latest[0]) + 1
        return piece.source(names, piece.offset + first, count)[:, latest - first]

    def _place(self, pieces: Sequence[Piece], rows: list[int]) -> list[_Placed]:
        placed: list[_Placed] = []
        # Where the last piece ended, in samples and in the file's own time.
        cursor, ended_s = 0.0, self.start_s
        for piece in pieces:
            late_s = 0.0 if piece.start_s is None or ended_s is None else piece.start_s - ended_s
            within_s = max(0.5 * max(1, piece.stretch) / self._rate, piece.slack_s * bool(placed))
            if abs(late_s) <= within_s:
                late_s = 0.0
            elif not placed and not abs(late_s) <= MAX_PAUSE_S:
                self.warnings.append(
                    f"The start of {self._names(rows)} is {late_s:+.6g} s from the others', which "
                    "cannot be true. It is taken to be the same."
                )
                late_s = 0.0
            elif placed and not 0 < late_s <= MAX_PAUSE_S:
                self._joins.add(round(cursor))
                late_s = 0.0
            first = cursor + round(late_s * self._rate)
            cursor = first + piece.length * piece.stretch
            begun_s = ended_s if piece.start_s is None else piece.start_s
            ended_s = None if begun_s is None else begun_s + (cursor - first) / self._rate
            here = _Placed(round(first), max(round(cursor), round(first) + 1), piece)
            if placed and _runs_on(placed[-1], here):
                here = _joined(placed.pop(), here)
            placed.append(here)
        return placed

    def _note_findings(self) -> None:
        rate, recorded = self._rate, self.samples - sum(b - a for a, b in self._pauses)
        if self._pauses:
            start, stop = self._pauses[0]
            self.warnings.append(
                f"Its segments pause in {len(self._pauses)} places, first for "
                f"{(stop - start) / rate:.6g} s at {start / rate:.6g} s. Each is a gap."
            )
        if self._joins:
            self.warnings.append(
                f"{len(self._joins)} segments start before the last one ended, or over "
                f"{MAX_PAUSE_S} s after it. They follow on, each marked BAD_time_jump."
            )
        for rows, placed in self._groups:
            ends = np.array([each[:2] for each in placed])
            within = int(np.diff(ends.clip(0, self.samples)).sum())
            step = math.ceil(stretch := placed[0].piece.stretch)
            if recorded - within >= step:
                self.warnings.append(
                    f"{self._names(rows)}: no values for {recorded - within} samples. There a "
                    "trigger line holds its level, and any other channel is NaN."
                )
            if (beyond := int(np.diff(ends).sum()) - within) >= step:
                self.warnings.append(
                    f"{self._names(rows)}: {beyond} samples lie outside the time of the field "
                    "channels, and are left out."
                )
            if stretch != 1:
                self.warnings.append(
                    f"{self._names(rows)}: sampled at {rate / stretch:.6g} Hz. Each sample takes "
                    "the latest value"
                    + (", so short pulses may be missed." if stretch < 1 else ".")
                )

    def _names(self, rows: list[int]) -> str:
        return listing((self._layout.names[row] for row in rows), limit=4)


def _earliest(starts: list[float]) -> float | None:
    """The first of those that lie near the middle one. A clock that was not set does not count."""
    middle = sorted(starts)[len(starts) // 2] if starts else 0
    return min((start for start in starts if abs(start - middle) <= MAX_PAUSE_S), default=None)


def _runs_on(before: _Placed, after: _Placed) -> bool:
    """Whether two pieces are adjacent, both in their source and in time."""
    one, other = before.piece, after.piece
    is_alike = (one.source, one.stretch) == (other.source, other.stretch)
    return is_alike and (before.stop, one.offset + one.length) == (after.first, other.offset)


def _joined(before: _Placed, after: _Placed) -> _Placed:
    piece = before.piece._replace(length=before.piece.length + after.piece.length)
    return _Placed(before.first, after.stop, piece)
