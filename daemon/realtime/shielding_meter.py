"""The running shielding factor that the status shows."""

import math

import numpy as np

from ...core.block import Array, Block
from ...dsp.chain.spec import ChainSpec
from ...dsp.metrics import shielding_factor

_SHIELDING_S = 2.0
_SHIELDING_CHANNELS = 32


class ShieldingMeter:
    """The ratio of `raw` to `clean` over the same samples, on an even spread of primaries."""

    def __init__(self, spec: ChainSpec) -> None:
        primaries = spec.layout.rows("primary")
        count = min(len(primaries), _SHIELDING_CHANNELS)
        self._rows = primaries[np.linspace(0, len(primaries) - 1, count).astype(int)]
        self._rate = spec.rate
        self._raw: list[Array] = []
        self._clean: list[Array] = []
        self._bad: set[int] = set()
        self._next = self._samples = 0
        self._decibels: float | None = None

    def measure(self, raw: Block, cleaned: list[Block]) -> float | None:
        if raw.first != self._next:
            self._raw, self._clean, self._samples = [], [], 0
        self._next = raw.stop
        self._raw.append(raw.data[self._rows])
        since = raw.stop - sum(part.shape[1] for part in self._raw)
        for block in cleaned:
            if block.first >= since:
                self._clean.append(block.data[self._rows])
                self._bad.update(block.bad)
                self._samples += block.samples
        if self._samples >= _SHIELDING_S * self._rate:
            self._compare()
        return self._decibels

    def _compare(self) -> None:
        before, rest = np.split(np.hstack(self._raw), [self._samples], axis=1)
        good = ~np.isin(self._rows, list(self._bad))
        before, after = (part[good].astype(float) for part in (before, np.hstack(self._clean)))
        factor = shielding_factor(before, after, self._rate) if good.any() else 0
        self._decibels = 20 * math.log10(factor) if 0 < factor < math.inf else None
        self._raw, self._clean, self._bad, self._samples = [rest], [], set(), 0
