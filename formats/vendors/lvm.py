"""LabVIEW measurement files, as QuSpin's Neuro-1 and LabVIEW's own blocks write them."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from ...core.errors import ConfigError, OpmdError
from ...core.events import Event
from ...core.layout import ChannelKind
from ..limits import check_channels, check_rate
from ..recording import ReadOptions, Recording
from ..tables.dates import UNIX_FROM_1904_S, parse_date
from ..tables.delimited import Table
from ..tables.timing import StatedRate, TimeColumn, best_rate, measure_timing, stretch_of
from ..tables.units import TESLA, is_trigger, layout_in_si, unit_symbol
from .lvm_segments import Segment, read_lvm_segments
from .placement import Piece, Placement

# A segment's date may come from the computer's clock, which is read this much late or early.
_CLOCK_SLACK_S = 0.02
# If it moves on by this much more than X does, the writing paused.
_CLOCK_PAUSE_S = 0.5
# An X beyond this is a date, in seconds from 1904.
_ABSOLUTE_FROM_S = 1e9


class _Share(NamedTuple):
    """A channel's part in a segment: its samples in each write, and the longest channel's."""

    segment: Segment
    samples: int
    longest: int


def read_lvm(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    table = Table(path, first_label="X_Value")
    header, segments = read_lvm_segments(table, resources)
    if not table.header.cells:
        raise OpmdError(f"{path} has no line that starts with X_Value. Check that it is whole.")
    if not (held := _shares(segments)):
        raise OpmdError(f"{path} has no samples. Check that it was saved whole.")
    check_channels(len(held), path)
    units = {name: own[0].segment.text("yunitlabel", name) for name, own in held.items()}
    layout, scale = layout_in_si((name, _kind(name, unit), unit) for name, unit in units.items())
    _require_same_units(table, segments, units)

    steps = {n: StatedRate.of_step(own[0].segment.number("deltax", n)) for n, own in held.items()}
    fields = [layout.names[row] for row in layout.field_rows] or layout.names
    stated = mode([steps[name] for name in fields if steps[name]] or [None])
    main = next((name for name in fields if steps[name] == stated), fields[0])
    timings = [_timing(share, main) for share in held[main]]
    measured = _most_exact(timings, held[main], main, stated)
    if not (own_rate := best_rate(stated, measured) or options.rate):
        raise ConfigError(f"{path} has no Delta_X and no rising X_Value. Pass --rate.")
    check_rate(rate := options.rate or own_rate, path)

    first = held[main][0]
    date_ns = _date_ns(first.segment, main)
    origin, pieces = (_x0(first.segment, main), date_ns), {}
    for name, own in held.items():
        stretch = stretch_of(steps[name], stated, own[0].samples == first.samples)
        pieces[name] = _pieces(name, own, origin, stretch)
    placement = Placement(layout, pieces, own_rate)

    warnings = placement.warnings + _shortfalls(segments)
    if measured:
        warnings += measured.warnings(rate)
    elif stated and not options.rate:
        warnings += stated.doubts("Delta_X")
    if not date_ns and {"date", "time"} <= header.keys():
        date_ns = parse_date(f"{header['date'].cell(1)} {header['time'].cell(1)}")
    if not date_ns and (written := first.segment.text("date", main)):
        warnings.append(f"Its date {written!r} or its time is in an unknown form, and is left out.")
    events = [*placement.events(), *_markers(placement, main, held[main], timings)]
    return Recording(
        path,
        "LVM",
        layout,
        rate,
        placement.samples,
        placement.read,
        scale,
        start_ns=_start_ns(date_ns, placement.start_s or 0.0),
        events=tuple(sorted(events, key=lambda event: event.sample)),
        warnings=warnings,
    )


def _shares(segments: list[Segment]) -> dict[str, list[_Share]]:
    """By channel, the segments in which it has values."""
    held: dict[str, list[_Share]] = {}
    for segment in segments:
        longest = max(segment.counts.values(), default=0)
        for name in segment.columns.column:
            if (samples := segment.counts.get(name, longest)) or not longest:
                held.setdefault(name, []).append(_Share(segment, samples, longest))
    return held


def _markers(
    placement: Placement, name: str, held: list[_Share], timings: list[TimeColumn | None]
) -> Iterator[Event]:
    """The comments, and the jumps within a segment's column of times."""
    for (segment, _, _), timing in zip(held, timings, strict=True):
        found = [Event(row, "marker", {"text": text}) for row, text in segment.comments.items()]
        if found := [*found, *(timing.markers() if timing else ())]:
            at = placement.sample_of(name, segment.columns.values, segment.offset)
            yield from (Event(at + event.sample, event.kind, event.fields) for event in found)


def _kind(label: str, unit: str) -> ChannelKind:
    if unit_symbol(unit) in TESLA:
        return "primary"
    if is_trigger(label, unit) or re.fullmatch(r"T ?\d+", label, re.I):
        return "trigger"
    return "primary" if re.fullmatch(r"[XYZ]\d+", label, re.I) else "aux"


def _require_same_units(table: Table, segments: list[Segment], units: dict[str, str]) -> None:
    """One recording has one unit and one rate for each channel."""
    seen: dict[tuple[str, str], object] = {}
    checked = set()
    for segment in segments:
        for tag, read in (("yunitlabel", segment.text), ("deltax", segment.number)):
            row = segment.tags.get(tag)
            if row is None or (key := (segment.columns, *row.cells)) in checked:
                continue
            checked.add(key)
            for name in units.keys() & segment.columns.column.keys():
                if (value := read(tag, name)) and seen.setdefault((tag, name), value) != value:
                    raise table.error(
                        row.line,
                        f"{row.cell(0)} of {name} changes from {seen[tag, name]} to {value}, so "
                        "another recording starts here. Split the file.",
                    )


def _timing(share: _Share, name: str) -> TimeColumn | None:
    """What the column of times shows, if the channel has one, with a value in every row."""
    segment, count, longest = share
    if name not in segment.columns.time_column or count != longest or segment.rows < 2:
        return None
    columns, offset = segment.columns, segment.offset
    return measure_timing(lambda at, n: columns.times(name, offset + at, n), segment.rows)


def _most_exact(
    timings: list[TimeColumn | None],
    held: list[_Share],
    name: str,
    stated: StatedRate | None,
) -> TimeColumn | None:
    """Of the columns of times, and of the segments' `X0` if these follow on from each other."""
    found = [timing for timing in timings if timing]
    span_s = _x0(held[-1].segment, name) - _x0(held[0].segment, name)
    if stated and span_s > 0:
        rate = sum(segment.rows for segment, _, _ in held[:-1]) / span_s
        whole = float(round(rate))
        tolerance = held[-1].segment.x0_rounding_s(name) / span_s
        # Segments that pause give a rate that Delta_X rules out.
        if max(tolerance, abs(rate / stated.rate - 1) / 2) <= stated.tolerance:
            rate = whole if abs(whole / rate - 1) <= tolerance else rate
            if all(abs(each.rate / rate - 1) <= each.tolerance for each in found if each.rate):
                jumps = tuple(jump for each in found for jump in each.jumps)
                found.append(TimeColumn(rate, 0.0, jumps, tolerance))
    return min(found, key=lambda timing: timing.tolerance, default=None)


def _x0(segment: Segment, name: str) -> float:
    return segment.number("x0", name) or 0.0


def _x(segment: Segment, name: str) -> float:
    """The X of a channel's first value. A column of times that is shared is its first channel's."""
    columns = segment.columns
    if not math.isfinite(time := segment.first_times.get(name, math.nan)):
        return _x0(segment, name)
    owner = next(n for n, at in columns.time_column.items() if at == columns.time_column[name])
    own, owners = _x0(segment, name), _x0(segment, owner)
    # X0 has more digits, but not every writer moves it on from segment to segment.
    return own if abs(time - owners) < 1e-6 else time + own - owners


def _date_ns(segment: Segment, name: str) -> int:
    return _parsed(f"{segment.text('date', name)} {segment.text('time', name)}")


_parsed = lru_cache(64)(parse_date)


def _pieces(
    name: str,
    held: list[_Share],
    origin: tuple[float, int],
    stretch: float,
) -> list[Piece]:
    """Each segment starts at its X; where that has stood still, at its date and time.

    `origin` is the X and the date of the first field channel.
    """
    pieces: list[Piece] = []
    (last_x, last_ns), last_s = origin, origin[0]
    for segment, count, longest in held:
        x, date_ns = _x(segment, name), _date_ns(segment, name)
        clock_s = (date_ns - last_ns) / 1e9 if date_ns and last_ns else 0.0
        by_clock = bool(clock_s) and (x <= last_x if pieces else x == last_x)
        by_clock |= bool(clock_s and pieces) and clock_s - (x - last_x) > _CLOCK_PAUSE_S
        start_s = last_s + (clock_s if by_clock else x - last_x)
        is_stated = not pieces or start_s != last_s
        last_x, last_ns, last_s = x, date_ns, start_s
        rounding_s = 0 if name in segment.columns.time_column else segment.x0_rounding_s(name)
        # Under one header come many writes, each as long as its longest channel.
        write = longest if count < longest else segment.rows
        for at in range(0, segment.rows, write):
            pieces.append(
                Piece(
                    segment.columns.values,
                    segment.offset + at,
                    min(count if count < longest else write, segment.rows - at),
                    start_s if is_stated and not at else None,
                    _CLOCK_SLACK_S if by_clock else rounding_s,
                    stretch,
                )
            )
    return pieces


def _shortfalls(segments: list[Segment]) -> list[str]:
    for segment in segments:
        if segment.rows < (stated := max(segment.counts.values(), default=0)):
            return [
                f"It is incomplete: the header on line {segment.tags['samples'].line} says "
                f"{stated} samples, but {segment.rows} follow."
            ]
    return []


def _start_ns(date_ns: int, x_s: float) -> int:
    """X counts from the segment's date and time, or else from 1904."""
    if _ABSOLUTE_FROM_S < x_s < 10 * _ABSOLUTE_FROM_S:
        return round((x_s - UNIX_FROM_1904_S) * 1e6) * 1000
    return date_ns and date_ns + (round(x_s * 1e6) * 1000 if abs(x_s) < 1e8 else 0)
