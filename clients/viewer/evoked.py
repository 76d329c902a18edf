"""Running averages of the raw and the cleaned stream, over the same trials."""

import threading
from collections.abc import Mapping

import numpy as np
from scipy.signal import butter, sosfiltfilt

from ...core.block import Array, Block
from ...core.layout import Layout
from ...core.wire import Message
from ..epochs import Averages, Epoch, Epocher

_MAX_WAITING = 200
_MAX_CHANNELS = 24
_MAX_POINTS = 400
_SMOOTH_HZ = 40.0


class EvokedAverages:
    """Evoked responses by trigger line and code, in the raw and in the cleaned stream.

    The cleaned trial decides on rejection: in raw data, interference would reject them all.
    """

    def __init__(self, layouts: Mapping[str, Layout], cleaned: str, rate: float) -> None:
        self._cleaned, self._rate = cleaned, rate
        self._layouts = {stream: layouts[stream] for stream in ("raw", cleaned)}
        self._epochers = {name: Epocher(layout, rate) for name, layout in self._layouts.items()}
        self._waiting: dict[tuple[int, str], dict[str, Epoch]] = {}
        self._averages: dict[str, dict[str, Averages]] = {}  # By trigger line, then by stream.
        self._reject: float | None = None
        self._lock = threading.Lock()

    def restart(self, reject: float | None) -> None:
        with self._lock:
            self._reject = reject
            self._averages.clear()

    def process(self, stream: str, block: Block) -> None:
        if stream not in self._epochers:
            return
        for epoch in self._epochers[stream].process(block):
            with self._lock:
                trial = self._waiting.setdefault((epoch.sample, epoch.channel), {})
                trial[stream] = epoch
                if len(trial) == len(self._epochers):
                    self._add(self._waiting.pop((epoch.sample, epoch.channel)))
                elif len(self._waiting) > _MAX_WAITING:  # The other stream lost that trial.
                    del self._waiting[next(iter(self._waiting))]

    def _add(self, trial: Mapping[str, Epoch]) -> None:
        line = trial["raw"].channel
        if line not in self._averages:
            self._averages[line] = {
                stream: Averages(layout, self._reject if stream == self._cleaned else None)
                for stream, layout in self._layouts.items()
            }
        averages = self._averages[line]
        if averages[self._cleaned].add(trial[self._cleaned]) and self._cleaned != "raw":
            averages["raw"].add(trial["raw"])

    def summary(self, condition: str, channel: str | None, smooth: bool) -> Message:
        """One condition, or else the first, ready to be drawn."""
        with self._lock:
            conditions = {
                f"{line} = {code}": (averages, code)
                for line, averages in sorted(self._averages.items())
                for code in sorted({*averages["raw"].trials, *averages[self._cleaned].rejected})
            }
            reply = {"conditions": list(conditions), "reject": self._reject, "averages": []}
            if not conditions:
                return {**reply, "trials": 0, "rejected": 0}
            averages, code = conditions.get(condition) or next(iter(conditions.values()))
            cleaned = averages[self._cleaned]
            reply |= {"trials": cleaned.trials[code], "rejected": cleaned.rejected[code]}
            if not cleaned.trials[code]:
                return reply
            means = {stream: average.mean(code) for stream, average in averages.items()}
        if smooth and self._rate > 2 * _SMOOTH_HZ:
            # Forwards and backwards, so that no peak moves.
            sections = butter(4, _SMOOTH_HZ, fs=self._rate, output="sos")
            means = {name: sosfiltfilt(sections, x, padtype="even") for name, x in means.items()}
        return reply | self._curves(means, channel)

    def _curves(self, means: Mapping[str, Array], channel: str | None) -> Message:
        ms = 1000 * self._epochers["raw"].times
        if any(channel not in layout.names for layout in self._layouts.values()):
            channel = None
        layout, mean = self._layouts[self._cleaned], means[self._cleaned]
        sizes = np.abs(mean).max(axis=1)
        good = [row for row in layout.rows("primary") if sizes[row] > 0]
        names = [layout.names[row] for row in sorted(good, key=lambda row: -sizes[row])]
        step = -(-len(ms) // _MAX_POINTS)
        averages, bolds = [], {}
        for stream, mean in means.items():
            layout = self._layouts[stream]
            primaries = mean[[layout.index(name) for name in names if name in layout.names]]
            rms = np.sqrt((primaries**2).sum(axis=0) / max(1, len(primaries)))
            bolds[stream] = bold = mean[layout.index(channel)] if channel else rms
            thin = list(primaries[:_MAX_CHANNELS, ::step])
            averages.append({"stream": stream, "channels": thin, "bold": bold[::step]})
        bold = bolds[self._cleaned]
        top = np.argmax(np.abs(bold) * (ms >= 0))
        peak = {"ms": float(ms[top]), "size": float(bold[top])}
        return {"ms": ms[::step], "averages": averages, "channel": channel, "peak": peak}
