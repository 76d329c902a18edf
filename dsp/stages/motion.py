"""Regression of the head's position and rotation, in windows (Seymour et al. 2022)."""

import math

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...core.block import Array, Bad, Block
from ...core.errors import ConfigError, suggest
from ...core.settings import Settings
from ..framework.stage import StageContext, StageStatus, Stream
from ..framework.windowed import Windowed
from ..numerics.regression import products, regress
from ..numerics.stft import WindowedFft
from .filter import Filter

POSE = ("pose_x", "pose_y", "pose_z", "pose_rx", "pose_ry", "pose_rz")
TRACKED = "pose_tracked"
"""An optional channel that reads 0 while the tracker has lost the head."""

_RIDGE = 1e-9
# A window with less of its weight on tracked samples is left out of the fit.
_LEAST_SHARE = 0.25
# In units of the residual's power, a useless regressor explains 2 on average, and seldom this.
_CHANCE = 5.0


class MotionSettings(Settings):
    """Regresses out what follows the head's pose. Clean only."""

    channels: tuple[str, ...] = Field(default=POSE, min_length=1, max_length=12)
    """The auxiliary channels that hold the pose, in any unit."""
    window_s: float = Field(default=10.0, ge=1, le=120)
    """Length of the window, and so the delay."""
    memory_s: NonNegativeFloat = 120.0
    """How long earlier windows count in the fit. 0 fits each alone, and takes more brain signal."""
    lowpass_hz: PositiveFloat = 6.0
    """Nothing is removed above this, where a tracker's noise outweighs the movement."""
    quadratic: bool = True
    """Also regress on the products of the pose's parts, as rotations beyond a degree need."""


def bridge(pose: Array, tracked: Array) -> Array:
    """Fill the untracked samples of (parts, samples): smoothly between, and level beyond."""
    from scipy.interpolate import PchipInterpolator

    known, lost = np.flatnonzero(tracked), np.flatnonzero(~tracked)
    filled = pose.copy()
    if len(known) == 1:
        filled[:, lost] = pose[:, known]
    elif len(lost):
        curve = PchipInterpolator(known, pose[:, known], axis=1)
        filled[:, lost] = curve(lost.clip(known[0], known[-1]))
    return filled


def _significant_weights(cross: Array, gram: Array) -> Array:
    """Least squares, less each regressor that adds to those before it no more than chance would.

    Chance weights would take brain signal, and add the room's drift, while the head is still.
    """
    from scipy import linalg

    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    lower = np.linalg.cholesky(gram * np.outer(scale, scale) + _RIDGE * np.eye(len(gram)))
    parts = linalg.solve_triangular(lower, (cross * scale).T, lower=True)
    explained = (parts**2).sum(axis=1, keepdims=True).clip(_CHANCE)
    parts *= 1 - (_CHANCE / explained) ** 2
    return linalg.solve_triangular(lower.T, parts).T * scale


class Motion(Windowed[MotionSettings]):
    name = "motion"
    settings_type = MotionSettings
    is_time_varying = True

    def __init__(self, settings: MotionSettings, context: StageContext) -> None:
        super().__init__(settings, context, settings.window_s)
        names, parts = self.layout.names, len(settings.channels)
        self._rows = [names.index(name) for name in settings.channels if name in names]
        if fields := [names[row] for row in self._rows if self.layout.channels[row].is_field]:
            raise ConfigError(
                f"motion.channels names {fields[0]!r}, which measures the field. "
                "Name the auxiliary channels that hold the pose."
            )
        self._pairs = np.triu_indices(parts if settings.quadratic else 0)
        # The pose must meet the same filter as the fields did.
        sections = [s.sections for s in context.upstream.stages if isinstance(s, Filter)]
        self._sections = np.vstack(sections or [[1.0, 0, 0, 1, 0, 0]])
        count = 2 * parts + len(self._pairs[0]) + 1
        self._regressors = WindowedFft(count, self.size)
        self._band = slice(0, math.ceil(settings.lowpass_hz * self.size / context.rate))
        self._kept = (
            math.exp(-settings.window_s / 4 / settings.memory_s) if settings.memory_s else 0
        )
        self._cross = np.zeros((len(self.layout.field_rows), count))
        self._gram, self._weights = np.zeros((count, count)), np.zeros_like(self._cross)
        self._origin: Array | None = None
        self._level: Array | None = None
        self.reset()

    @classmethod
    def supports(cls, settings: MotionSettings, stream: Stream) -> bool:
        return stream == "clean"

    def status(self) -> StageStatus:
        return StageStatus(self._unmet_requirement())

    def _unmet_requirement(self) -> str | None:
        for name in self.settings.channels:
            if name not in self.layout.names:
                others = [self.layout.names[row] for row in self.layout.rows("aux")]
                return (
                    f"It needs the head's pose, and there is no channel {name!r}. "
                    "Set motion.channels, pose.optitrack or pose.messages. "
                    + (suggest(name, others) if others else "")
                ).strip()
        return None

    def reset(self) -> None:
        super().reset()
        self._extent: range | None = None
        self._last: Array | None = None
        self._state: Array | None = None

    def process(self, block: Block) -> list[Block]:
        self._extent = range(self._extent.start if self._extent else block.first, block.stop)
        return super().process(block)

    def _design(self, pose: Array, tracked: Array) -> Array:
        """(regressors, size). The filter's state moves on by one hop."""
        from scipy import signal

        anchored = tracked.copy()
        if self._last is not None and not tracked[0]:
            pose[:, 0], anchored[0] = self._last, True
        pose = bridge(pose, anchored)
        hop = self.size // 4
        self._last = pose[:, hop]
        if self._origin is None:
            self._origin = pose[:, :1]
        pose = pose - self._origin
        terms = np.vstack((pose, pose[self._pairs[0]] * pose[self._pairs[1]]))
        if self._state is None:
            self._state = signal.sosfilt_zi(self._sections)[:, None] * terms[None, :, :1]
        head, self._state = signal.sosfilt(self._sections, terms[:, :hop], zi=self._state)
        terms = np.hstack((head, signal.sosfilt(self._sections, terms[:, hop:], zi=self._state)[0]))
        # Velocities take up the lag between the tracker and the sensors.
        linear, products = terms[: len(pose)], terms[len(pose) :]
        return np.vstack((np.ones(self.size), linear, np.gradient(linear, axis=1), products))

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        if self._unmet_requirement() or self._extent is None:
            return None
        pose, index = frame[self._rows], first + np.arange(self.size)
        tracked = np.isfinite(pose).all(axis=0)
        tracked &= (index >= self._extent.start) & (index < self._extent.stop)
        if TRACKED in self.layout.names:
            tracked &= frame[self.layout.index(TRACKED)] > 0.5
        if self._last is None and not tracked.any():
            return None
        design = self._design(pose, tracked)
        # Bridged samples are cleaned, but take no part in the fit.
        if tracked.any():
            fields = frame[self.layout.field_index]
            self._fit(fields, design, tracked, ~np.isin(self.layout.field_rows, bad))
        spectrum = np.zeros((len(self._weights), self.size // 2 + 1), dtype=complex)
        spectrum[:, self._band] = self._weights @ self._regressors.forward(design)[:, self._band]
        return self.transform.inverse(spectrum)

    def _fit(self, fields: Array, design: Array, tracked: Array, good: Array) -> None:
        from scipy import ndimage

        part = self._regressors.forward(design * tracked)[:, self._band]
        spectrum = self.transform.forward(fields * tracked)[:, self._band].copy()
        # A bad channel is taken to have followed its last weights, which so stay as they are.
        spectrum[~good] = self._weights[~good] @ part
        # The room's own drift is as large as the movement's field. Leaning on the frequencies
        # where little else is left keeps it out of the weights.
        linear = part[: 2 * len(self._rows) + 1]
        plain = regress(products(spectrum, linear), products(linear, linear), _RIDGE)
        # Until the weights are good, a plain fit of this window tells better what is left.
        chance = min(0.9, len(linear) / (part.shape[1] * tracked.mean()))
        left = min(
            (np.abs(spectrum - self._weights @ part) ** 2).sum(axis=0),
            (np.abs(spectrum - plain @ linear) ** 2).sum(axis=0) / (1 - chance) ** 2,
            key=np.sum,
        )
        share = np.average(tracked, weights=self.transform.taper**2)
        if not left.any() or share < _LEAST_SHARE:
            return
        level = np.log(ndimage.uniform_filter1d(left, 9).clip(1e-9 * left.max()) / share)
        self._level = level = level if self._level is None else 0.8 * self._level + 0.2 * level
        weighted = part / np.exp(level)
        self._gram = self._kept * self._gram + products(part, weighted)
        self._cross = self._kept * self._cross + products(spectrum, weighted)
        self._weights = _significant_weights(self._cross, self._gram)

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """A field that does not follow the pose passes."""
        return patterns.copy()
