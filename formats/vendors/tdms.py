"""NI's TDMS, as DAQmx logging and LabVIEW write it."""

import logging
import re
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError
from ...core.layout import ChannelKind
from ..recording import ReadOptions, Recording
from ..tables.delimited import fold
from ..tables.timing import measure_timing
from ..tables.units import layout_in_si


def read_tdms(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    """Numeric channels of the commonest length. Volts become a field only by `--unit V`."""
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError as error:
        raise OpmdError("Reading TDMS needs npTDMS: pip install 'opmd[tdms]'.") from error

    log_manager.set_level(logging.ERROR)
    try:
        file = resources.enter_context(TdmsFile.open(resources.enter_context(path.open("rb"))))
        found = [channel for group in file.groups() for channel in group.channels()]
        numeric = [c for c in found if len(c) and c.dtype.kind in "biuf"]
        cut_short = file.file_status.incomplete_final_segment
    except Exception as error:
        raise _damaged(path) from error
    if cut_short or not numeric:
        raise _damaged(path)
    samples = Counter(map(len, numeric)).most_common(1)[0][0]
    whole = [channel for channel in numeric if len(channel) == samples]
    time = next((c for c in whole if fold(c.name) in ("time", "epochtime")), None)
    if not (channels := [channel for channel in whole if channel is not time]):
        raise _damaged(path)

    def read(wanted: list[Any], offset: int, count: int) -> Array:
        try:
            rows = [channel.read_data(offset, count) for channel in wanted]
            return np.array(rows, dtype=float).reshape(len(wanted), count)
        except Exception as error:
            raise _damaged(path) from error

    warnings = [
        f"The channel {channel.name!r} is left out: it does not hold {samples} numbers."
        for channel in found
        if channel not in whole
    ]
    rate = options.rate or _stated_rate(path, channels)
    if time is not None:
        timing = measure_timing(lambda *span: read([time], *span)[0], samples)
        rate = rate or timing.rate
        warnings += timing.warnings(rate) if rate else []
    if not rate:
        raise ConfigError(f"{path} has no wf_increment, so its rate is unknown. Pass --rate.")
    repeated = len({channel.name for channel in channels}) < len(channels)
    layout, scale = layout_in_si(
        (f"{c.group_name}/{c.name}" if repeated else c.name, _kind(c), _unit(c)) for c in channels
    )
    start = channels[0].properties.get("wf_start_time")
    start_us = start.astype("datetime64[us]").astype(int) if hasattr(start, "astype") else 0
    return Recording(
        path,
        "TDMS",
        layout,
        rate,
        samples,
        lambda offset, count: read(channels, offset, count),
        scale,
        start_ns=int(start_us) * 1000 if 0 < start_us < 2**52 else 0,
        warnings=warnings,
    )


def _damaged(path: Path) -> OpmdError:
    return OpmdError(f"{path} is cut short, damaged, or not TDMS with samples. Copy it again.")


def _kind(channel: Any) -> ChannelKind:
    digital = channel.dtype.kind == "b" or re.search(r"trig|port\d", channel.name, re.I)
    return "trigger" if digital else "primary"


def _unit(channel: Any) -> str:
    return str(channel.properties.get("unit_string", ""))


def _stated_rate(path: Path, channels: list[Any]) -> float | None:
    steps = [channel.properties.get("wf_increment") for channel in channels]
    rates = {float(f"{1 / s:.12g}") for s in steps if isinstance(s, float) and 1e-7 < s < np.inf}
    if len(rates) > 1:
        raise ConfigError(f"The channels of {path} state different rates. Pass --rate.")
    return rates.pop() if rates else None
