"""Regression of the head's position and rotation out of the fields.

Unless a comment derives it, each constant was chosen by judgement, and checked on the simulator's
moving head. No real tracker was available.
"""

import math

import numpy as np
import scipy
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...core.block import Array, Bad, Block
from ...core.errors import ConfigError, suggest
from ...core.settings import Settings
from ..framework.stage import StageContext, StageStatus
from ..framework.windowed import Windowed
from ..numerics.regression import products, regress
from ..numerics.stft import WindowedFft
from .filter import Filter

POSE = ("pose_x", "pose_y", "pose_z", "pose_rx", "pose_ry", "pose_rz")
TRACKED = "pose_tracked"
"""An optional channel that reads 0 while the tracker has lost the head."""

_RIDGE = 1e-9
# A window with less of its weight on tracked samples is left out of the fit.
_MIN_TRACKED_SHARE = 0.25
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
    known, lost = np.flatnonzero(tracked), np.flatnonzero(~tracked)
    filled = pose.copy()
    if len(known) == 1:
        filled[:, lost] = pose[:, known]
    elif len(lost):
        curve = scipy.interpolate.PchipInterpolator(known, pose[:, known], axis=1)
        filled[:, lost] = curve(lost.clip(known[0], known[-1]))
    return filled


def _significant_weights(cross: Array, gram: Array) -> Array:
    """Least squares, less each regressor that adds to those before it no more than chance would.

    Chance weights would take brain signal, and add the room's drift, while the head is still.
    """
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    lower = np.linalg.cholesky(gram * np.outer(scale, scale) + _RIDGE * np.eye(len(gram)))
    parts = scipy.linalg.solve_triangular(lower, (cross * scale).T, lower=True)
    explained = (parts**2).sum(axis=1, keepdims=True).clip(_CHANCE)
    parts *= 1 - (_CHANCE / explained) ** 2
    return scipy.linalg.solve_triangular(lower.T, parts).T * scale


class Motion(Windowed[MotionSettings]):
    """Motion regression: removal of the field that follows the head's pose.

    y(f) = x(f) - W·p(f) below `lowpass_hz`, in Hann windows. The regressors p are a constant, the
    pose, its velocity and, if `quadratic`, the products of its parts. W is their least-squares fit
    over the last `memory_s`, with each frequency weighted by the inverse of the residual's power.

    References
    ----------
    Seymour et al. (2022). Interference suppression techniques for OPM-based MEG: opportunities and
    challenges. NeuroImage 247, 118834. doi:10.1016/j.neuroimage.2021.118834
    """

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
        hop_s = settings.window_s / 4
        self._forgetting = math.exp(-hop_s / settings.memory_s) if settings.memory_s else 0
        self._cross = np.zeros((len(self.layout.field_rows), count))
        self._gram, self._weights = np.zeros((count, count)), np.zeros_like(self._cross)
        self._origin: Array | None = None
        self._log_psd: Array | None = None
        self._excluded: list[tuple[int, int, Bad]] = []
        self.reset()

    def status(self) -> StageStatus:
        for name in self.settings.channels:
            if name not in self.layout.names:
                others = [self.layout.names[row] for row in self.layout.rows("aux")]
                hint = f" {suggest(name, others)}".rstrip() if others else ""
                return StageStatus(
                    f"It needs the head's pose, and there is no channel {name!r}. "
                    f"Set motion.channels, pose.optitrack or pose.messages.{hint}"
                )
        return StageStatus()

    def reset(self) -> None:
        super().reset()
        self._received: range | None = None
        self._last: Array | None = None
        self._state: Array | None = None

    def process(self, block: Block) -> list[Block]:
        self._received = range(self._received.start if self._received else block.first, block.stop)
        return super().process(block)

    def exclude(self, first: int, stop: int, rows: Bad) -> None:
        self._excluded.append((first, stop, rows))

    def _design(self, pose: Array, tracked: Array) -> Array:
        """(regressors, size). The filter's state moves on by one hop."""
        anchored = tracked.copy()
        if self._last is not None and not tracked[0]:
            pose[:, 0], anchored[0] = self._last, True
        pose = bridge(pose, anchored)
        hop, sections = self.hop, self._sections
        self._last = pose[:, hop]
        if self._origin is None:
            self._origin = pose[:, :1]
        pose = pose - self._origin
        terms = np.vstack((pose, pose[self._pairs[0]] * pose[self._pairs[1]]))
        if self._state is None:
            self._state = scipy.signal.sosfilt_zi(sections)[:, None] * terms[None, :, :1]
        head, self._state = scipy.signal.sosfilt(sections, terms[:, :hop], zi=self._state)
        terms = np.hstack((head, scipy.signal.sosfilt(sections, terms[:, hop:], zi=self._state)[0]))
        # Velocities take up the lag between the tracker and the sensors.
        linear, quadratic = terms[: len(pose)], terms[len(pose) :]
        return np.vstack((np.ones(self.size), linear, np.gradient(linear, axis=1), quadratic))

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        self._excluded = [span for span in self._excluded if span[1] > first]
        if self.status().unmet_requirement or self._received is None:
            return None
        pose, index = frame[self._rows], first + np.arange(self.size)
        tracked = np.isfinite(pose).all(axis=0)
        tracked &= (index >= self._received.start) & (index < self._received.stop)
        if TRACKED in self.layout.names:
            tracked &= frame[self.layout.index(TRACKED)] > 0.5
        if self._last is None and not tracked.any():
            return None
        design = self._design(pose, tracked)
        # Bridged samples are cleaned, but take no part in the fit.
        if tracked.any():
            marked = {row for at, _, rows in self._excluded if at <= index[-1] for row in rows}
            self._fit(frame[self.layout.field_index], design, tracked, (*bad, *marked))
        spectrum = np.zeros((len(self._weights), self.size // 2 + 1), dtype=complex)
        spectrum[:, self._band] = self._weights @ self._regressors.forward(design)[:, self._band]
        return self.transform.inverse(spectrum)

    def _fit(self, fields: Array, design: Array, tracked: Array, bad: Bad) -> None:
        part = self._regressors.forward(design * tracked)[:, self._band]
        spectrum = self.transform.forward(fields * tracked)[:, self._band].copy()
        # A bad channel is taken to have followed its last weights, which so stay as they are.
        masked = np.isin(self.layout.field_rows, bad)
        spectrum[masked] = self._weights[masked] @ part
        # The room's own drift is as large as the movement's field. Leaning on the frequencies
        # where little else is left keeps it out of the weights.
        linear = part[: 2 * len(self._rows) + 1]
        plain = regress(products(spectrum, linear), products(linear, linear), _RIDGE)
        # Until the weights are good, a plain fit of this window tells better what is left.
        chance = min(0.9, len(linear) / (part.shape[1] * tracked.mean()))
        residual = min(
            (np.abs(spectrum - self._weights @ part) ** 2).sum(axis=0),
            (np.abs(spectrum - plain @ linear) ** 2).sum(axis=0) / (1 - chance) ** 2,
            key=np.sum,
        )
        share = np.average(tracked, weights=self.transform.taper**2)
        if not residual.any() or share < _MIN_TRACKED_SHARE:
            return
        # The residual's spectrum, smoothed over 9 bins and over about 5 windows.
        smoothed = scipy.ndimage.uniform_filter1d(residual, 9).clip(1e-9 * residual.max())
        latest = np.log(smoothed / share)
        self._log_psd = latest if self._log_psd is None else 0.8 * self._log_psd + 0.2 * latest
        weighted = part / np.exp(self._log_psd)
        self._gram = self._forgetting * self._gram + products(part, weighted)
        self._cross = self._forgetting * self._cross + products(spectrum, weighted)
        self._weights = _significant_weights(self._cross, self._gram)

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """A field that does not follow the pose passes."""
        return patterns.copy()
