"""Cerca's `.cMEG`: blocks of big-endian doubles, with time in row 0 and volts in the others."""

import re
import struct
from bisect import bisect_right
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.block import Array
from ...core.errors import ConfigError, OpmdError
from ...core.layout import Channel, Layout
from ...core.spans import with_listed_bad
from ..fil.files import read_sidecar
from ..fil.sidecars import ChannelTable
from ..inputs import note_input
from ..layouts import apply_layout
from ..recording import ReadOptions, Recording
from ..tables.dates import UNIX_FROM_1904_S
from ..tables.delimited import Row, Table, fold
from ..tables.events import read_events
from ..tables.text import normalize_name, read_text
from ..tables.timing import StatedRate, best_rate, measure_timing
from ..tables.units import QUSPIN_VOLTS_PER_NT

# The times are not exact: in a real file of 1200 Hz they give a rate 10 ppm higher.
_CLOCK_TOLERANCE = 1e-4
_BLOCK_HEADER = struct.Struct(">II")


class _Blocks:
    """An index of the blocks in all parts of a recording."""

    def __init__(self, parts: list[Path], rows: int) -> None:
        self._rows = rows
        self._starts = [0]
        self._locations: list[tuple[Path, int]] = []
        for part in parts:
            self._index(part)
        self.samples = self._starts[-1]

    def _index(self, path: Path) -> None:
        note_input(path)
        size, at = path.stat().st_size, 0
        with path.open("rb") as stream:
            while at < size:
                stream.seek(at)
                rows, samples = _BLOCK_HEADER.unpack(stream.read(8).ljust(8, b"\xff"))
                if at + 8 + 8 * rows * samples > size:
                    raise OpmdError(
                        f"{path} is cut short or damaged: the block at byte {at} runs past its "
                        "end. Copy it again."
                    )
                if rows != self._rows:
                    raise OpmdError(
                        f"{path} has {rows - 1} channels at byte {at}, but its sidecar lists "
                        f"{self._rows - 1}. Check that they belong together, or copy it again."
                    )
                self._locations.append((path, at + 8))
                self._starts.append(self._starts[-1] + samples)
                at += 8 + 8 * rows * samples

    def read(self, offset: int, samples: int, rows: int | None = None) -> Array:
        """The first `rows` rows, or all."""
        data = np.empty((rows or self._rows, samples))
        block, done = bisect_right(self._starts, offset) - 1, 0
        while done < samples:
            path, byte = self._locations[block]
            start, stop = self._starts[block : block + 2]
            if count := min(samples - done, stop - offset - done):
                # A map reads only the pages that are needed, however long the block.
                stored = np.memmap(path, ">f8", "r", byte, (self._rows, stop - start))
                at = offset + done - start
                data[:, done : done + count] = stored[: len(data), at : at + count]
            block, done = block + 1, done + count
        return data


def read_cmeg(path: Path, options: ReadOptions, resources: ExitStack) -> Recording:
    later = re.fullmatch(r"(.*)_meg(_\d+)?", path.stem)
    prefix = later[1] if later else path.stem

    def sidecar(ending: str) -> Path:
        return path.with_name(f"{prefix}_{ending}")

    if sidecar("channels.tsv").is_file():
        layout, scale, bad = _from_table(ChannelTable(sidecar("channels.tsv")))
    elif sidecar("SessionInfo.txt").is_file():
        layout, scale, bad = *_from_session_info(sidecar("SessionInfo.txt")), []
    else:
        raise OpmdError(
            f"{path} needs {sidecar('channels.tsv').name} or {sidecar('SessionInfo.txt').name} "
            "beside it, to name its channels. Copy that file too."
        )
    if sidecar("HelmConfig.tsv").is_file():
        layout = apply_layout(layout, sidecar("HelmConfig.tsv"), own=True)
    if sidecar("SensorTransform.tsv").is_file():
        layout = Layout(layout.channels, {}, _read_transform(sidecar("SensorTransform.tsv")))
    described = read_sidecar(sidecar("meg.json"))

    blocks = _Blocks(_parts(path) if later and later[2] else [path], len(layout) + 1)
    if not blocks.samples:
        raise OpmdError(f"{path} holds no samples. Record it, or copy it, again.")
    timing = measure_timing(lambda *span: blocks.read(*span, rows=1)[0], blocks.samples)
    if timing.rate and abs(round(timing.rate) / timing.rate - 1) < _CLOCK_TOLERANCE:
        timing = replace(timing, rate=float(round(timing.rate)), tolerance=_CLOCK_TOLERANCE)
    # The sidecar's rate may be rounded to whole hertz.
    nominal = described.SamplingFrequency
    stated = StatedRate(nominal, 0.25 / nominal * nominal.is_integer()) if nominal else None
    if not (rate := options.rate or best_rate(stated, timing)):
        raise ConfigError(f"The time in {path} does not rise, so the rate is unknown. Pass --rate.")
    events = [*timing.markers()]
    if sidecar("events.tsv").is_file():
        events += read_events(sidecar("events.tsv"), nominal or rate)
    start_s = timing.start_s - UNIX_FROM_1904_S
    return Recording(
        path,
        "cMEG",
        layout,
        float(rate),
        blocks.samples,
        lambda offset, samples: blocks.read(offset, samples)[1:],
        scale,
        start_ns=round(start_s * 1e6) * 1000 if -2e9 < start_s < 2**32 else 0,
        line_hz=described.PowerLineFrequency,
        events=with_listed_bad(events, bad, 0, blocks.samples),
        details=described.model_extra or {},
        in_volts=True,
        warnings=timing.warnings(rate),
    )


def _parts(path: Path) -> list[Path]:
    """`P_meg_001.cMEG` and those that follow, whichever of them was named."""
    pattern = re.compile(re.escape(path.stem.rpartition("_")[0]) + r"_(\d+)\.cmeg", re.I)
    parts = {
        int(m[1]): file for file in path.parent.iterdir() if (m := pattern.fullmatch(file.name))
    }
    numbers = sorted(parts)
    for expected, number in enumerate(numbers, min(numbers[0], 1)):
        if number != expected:
            raise OpmdError(f"Part {expected} of {path} is missing. Copy all parts to one folder.")
    return [parts[number] for number in numbers]


def _from_session_info(path: Path) -> tuple[Layout, Array]:
    pairs = (line.partition(":") for line in read_text(path).splitlines())
    values = {fold(key): value.strip() for key, _, value in pairs}
    names = list(filter(None, map(normalize_name, values.get("sensornames", "").split(","))))
    gain = re.fullmatch(r"(\d+[.,]?\d*) ?x?", values.get("opmgain", ""), re.I)
    if not names or not gain or not (factor := float(gain[1].replace(",", "."))):
        raise OpmdError(f"{path} needs lines like `Sensor Names: A, B` and `OPM Gain: 1.00x`.")
    channels = tuple(
        Channel(name, "trigger", "V") if name.lower().startswith("trig") else Channel(name)
        for name in names
    )
    tesla = 1e-9 / (QUSPIN_VOLTS_PER_NT * factor)
    return Layout(channels), np.array([tesla if c.is_field else 1.0 for c in channels])


def _from_table(table: ChannelTable) -> tuple[Layout, Array, list[str]]:
    # Whichever way round the column is named, it holds volts per nanotesla.
    column = table.column("V/nT", "V0x2FnT", "nT/V", "nT0x2FV")
    channels, scale = [], []
    for row in table.channels:
        if (kind := table.kind(row)) not in ("primary", "reference"):
            channels.append(Channel(table.name(row), kind, "V"))
            scale.append(1.0)
            continue
        gain = np.nan if column is None else table.number(row, column)
        if column is not None and not 1e-6 < abs(gain) < 1e6:
            raise table.error(row.line, f"{gain:g} is no gain. Give it in V/nT, such as 2.7.")
        channels.append(Channel(table.name(row), kind))
        scale.append(1e-9 / gain)
    return Layout(tuple(channels)), np.array(scale), table.bad()


def _read_transform(path: Path) -> tuple[tuple[float, ...], ...]:
    table = Table(path)
    rows: list[Row] = [row for row in table.rows() if len(row.cells) == 4][-4:]
    matrix = tuple(tuple(table.number(row, column) for column in range(4)) for row in rows)
    if len(matrix) != 4 or matrix[3] != (0, 0, 0, 1) or not np.all(np.abs(matrix) <= 1.001):
        raise OpmdError(f"{path} is not a rigid 4 × 4 transform in metres. Mend or remove it.")
    return matrix
