"""NI's TDMS, as DAQmx logging and LabVIEW write it."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError, listing
from ...core.layout import ChannelKind
from ..limits import check_channels, check_rate
from ..recording import ReadOptions, Recording
from ..tables.dates import UNIX_FROM_1904_S
from ..tables.delimited import fold
from ..tables.timing import StatedRate, TimeColumn, best_rate, measure_timing, stretch_of
from ..tables.units import SECOND, TESLA, VOLT, is_trigger, layout_in_si, split_unit, unit_symbol
from .placement import Piece, Placement, Source
from .tdms_segments import Segments, read_segments


def read_tdms(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    """All numeric channels, each from its own start. Volts become a field only by `--unit V`."""
    found, segments = _open(path, resources)
    time = next((c for c in found if len(c) and fold(c.name) in ("time", "epochtime")), None)
    numeric = [c for c in found if len(c) and c.dtype.kind in "biuf" and c is not time]
    if not numeric:
        raise _damaged(path)
    check_channels(len(numeric), path)
    warnings = [
        f"The channel {channel.name!r} is left out: it holds no numbers."
        for channel in found
        if channel not in numeric and channel is not time
    ]
    if segments.end == "torn":
        warnings.append("It is incomplete: its writer stopped within a segment, as after a crash.")
    repeated = len({channel.name for channel in numeric}) < len(numeric)
    channels = {f"{c.group_name}/{c.name}" if repeated else c.name: c for c in numeric}
    has_floats = any(channel.dtype.kind == "f" for channel in numeric)
    kinds: dict[str, ChannelKind] = {name: _kind(c, has_floats) for name, c in channels.items()}
    steps = {name: _stated_rate(channel) for name, channel in channels.items()}
    fields = [name for name in channels if kinds[name] == "primary"] or list(channels)
    stated = mode([steps[name] for name in fields if steps[name]] or [None])
    lengths = {len(channels[name]) for name in fields if steps[name] == stated}
    stretches = {n: stretch_of(steps[n], stated, len(c) in lengths) for n, c in channels.items()}
    if slower := [name for name in fields if stretches[name] != 1]:
        kinds |= dict.fromkeys(slower, "aux")
        warnings.append(f"{listing(slower)}: not at the rate of most, so not taken for a field.")

    def source(names: Sequence[str], offset: int, count: int) -> Array:
        return np.array([_values(path, channels[name], offset, count) for name in names], float)

    timing, time_ns = _timing(path, time) if time is not None else (None, 0)
    if not (own_rate := best_rate(stated, timing) or options.rate):
        raise ConfigError(f"{path} has no wf_increment, so its rate is unknown. Pass --rate.")
    check_rate(rate := options.rate or own_rate, path)
    layout, scale = layout_in_si((name, kinds[name], _unit(c)) for name, c in channels.items())
    # Seconds from 1904 have too many digits for a double, so they count from the latest.
    stamps = [stamp for starts in segments.starts.values() for stamp, _ in starts.values()]
    origin = max(stamps, default=Fraction(0))
    pieces = {
        name: _pieces(source, len(c), segments.starts.get(c.path, {}), origin, stretches[name])
        for name, c in channels.items()
    }
    placement = Placement(layout, pieces, own_rate)
    start_s = origin + Fraction(placement.start_s or 0)
    # A relative time counts from 1904 too.
    is_date = placement.start_s is not None and 1e8 < start_s < 1e10
    return Recording(
        path,
        "TDMS",
        layout,
        rate,
        placement.samples,
        placement.read,
        scale,
        start_ns=round((start_s - UNIX_FROM_1904_S) * 10**6) * 1000 if is_date else time_ns,
        events=(*placement.events(), *(timing.markers() if timing else ())),
        warnings=warnings + placement.warnings + (timing.warnings(rate) if timing else []),
    )


def _open(path: Path, resources: ExitStack) -> tuple[list[Any], Segments]:
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError as error:
        raise OpmdError("Reading TDMS needs npTDMS: pip install 'opmd[tdms]'.") from error

    log_manager.set_level(logging.ERROR)
    stream = resources.enter_context(path.open("rb"))
    try:
        segments = read_segments(stream)
        stream.seek(0)
        file = resources.enter_context(TdmsFile.open(stream))
        channels = [channel for group in file.groups() for channel in group.channels()]
    except Exception as error:
        raise _damaged(path) from error
    if segments.end == "cut":
        raise _damaged(path)
    return channels, segments


def _values(path: Path, channel: Any, offset: int, count: int) -> Array:
    try:
        return np.asarray(channel.read_data(offset, count)).reshape(count)
    except Exception as error:
        raise _damaged(path) from error


def _damaged(path: Path) -> OpmdError:
    return OpmdError(f"{path} is cut short, damaged, or not TDMS with samples. Copy it again.")


def _kind(channel: Any, has_floats: bool) -> ChannelKind:
    """Beside channels of measured values, one of bare whole numbers is a digital line."""
    unit = _unit(channel)
    is_whole = channel.dtype.kind == "b" or (channel.dtype.kind in "iu" and has_floats and not unit)
    if is_whole or is_trigger(channel.name, unit):
        return "trigger"
    return "primary" if not unit or unit_symbol(unit) in (*TESLA, *VOLT) else "aux"


def _unit(channel: Any) -> str:
    stated = channel.properties
    return str(stated.get("unit_string") or stated.get("NI_UnitDescription") or "")


def _stated_rate(channel: Any) -> StatedRate | None:
    step = channel.properties.get("wf_increment")
    unit = unit_symbol(str(channel.properties.get("wf_xunit_string", "s")))
    is_number = isinstance(step, int | float | np.number)
    return StatedRate.of_step(float(step) * SECOND.get(unit, 1.0)) if is_number else None


def _timing(path: Path, time: Any) -> tuple[TimeColumn | None, int]:
    """What a channel of times shows, and its start in Unix nanoseconds if it holds dates."""
    if time.dtype.kind not in "iufM":
        return None, 0
    first = _values(path, time, 0, 1)[0]
    if time.dtype.kind == "M":
        zero, second = first, np.timedelta64(1, "s")
        start_ns = int(first.astype("datetime64[us]").astype(np.int64)) * 1000
    else:
        zero, second = 0, 1 / SECOND.get(split_unit(time.name)[1] or unit_symbol(_unit(time)), 1.0)
        start_ns = 0
    timing = measure_timing(lambda *span: (_values(path, time, *span) - zero) / second, len(time))
    return timing, start_ns if abs(start_ns) < 1 << 63 else 0


def _pieces(
    source: Source,
    length: int,
    starts: dict[int, tuple[Fraction, float]],
    origin: Fraction,
    stretch: float,
) -> list[Piece]:
    """A channel's values, divided wherever it states a start."""
    offsets = sorted({0, *(offset for offset in starts if offset < length)})
    pieces = []
    for offset, stop in zip(offsets, [*offsets[1:], length], strict=True):
        stamp, later_s = starts.get(offset, (None, 0.0))
        # A time stamp of 0 was never set.
        is_stated = (
            stamp is not None and math.isfinite(later_s) and (stamp or later_s or not origin)
        )
        start_s = float((stamp or origin) - origin) + later_s if is_stated else None
        pieces.append(Piece(source, offset, stop - offset, start_s, stretch=stretch))
    return pieces
