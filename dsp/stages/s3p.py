"""Spectral signal-space projection (S3P), fitted to the empty room."""

import numpy as np
import scipy
from pydantic import Field, PositiveInt

from ...core.block import Array, Bad
from ...core.changes import Arrays
from ...core.settings import Settings
from ..framework.per_mask import PerMask
from ..framework.protocols import NEEDS_EMPTY_ROOM, EmptyRoom, UnmetRequirement
from ..framework.stage import CalibratedStage, StageContext, StageStatus
from ..framework.windowed import Windowed
from ..numerics.stft import hann, window_size
from .ssp import decline_if_costly, rank_too_high

# Above this many channels the patterns are fitted only for a chain that asks for them.
CHEAP_CHANNELS = 200
# So many patterns are stored unasked, so that one calibration suits the usual ranks.
_STORED_RANK = 10
_MIN_WINDOWS = 8


class S3pSettings(Settings):
    """Projects out the strongest patterns of the empty room at each frequency. Clean only."""

    rank: PositiveInt = 3
    """Patterns removed at each frequency. `opmd tune` chooses this from an evoked recording."""
    window_s: float = Field(default=1.0, ge=0.1, le=16)
    """Length of the window, and so the delay."""


def _leading_factors(snapshots: Array, rank: int) -> Array:
    """(bins, channels, rank) factors of the cross-spectra of (bins, channels, windows).

    Subspace iteration keeps a channels × channels matrix out of every bin.
    """
    start = np.random.default_rng(0).standard_normal((snapshots.shape[2], rank))
    basis = np.linalg.qr(snapshots @ start)[0]
    basis = np.linalg.qr(snapshots @ (basis.conj().mT @ snapshots).conj().mT)[0]
    within = basis.conj().mT @ snapshots
    values, vectors = np.linalg.eigh(within @ within.conj().mT)
    return (basis @ vectors * np.sqrt(values.clip(0))[:, None])[..., ::-1]


class S3p(Windowed[S3pSettings], CalibratedStage[S3pSettings]):
    """Spectral signal-space projection (S3P): SSP with its own patterns at each frequency.

    y(f) = (I - U(f)U(f)ᴴ)·x(f) on the good primaries, in Hann windows. U(f) holds the `rank`
    leading eigenvectors of the empty room's cross-spectrum at f, as the stages upstream leave it.

    References
    ----------
    Ramírez et al. (2011). Spectral signal space projection algorithm for frequency domain MEG and
    EEG denoising, whitening, and source imaging. NeuroImage 56, 78-92.
    doi:10.1016/j.neuroimage.2011.02.002

    Zhao et al. (2024). Automatic estimation of the interference subspace dimension threshold in the
    subspace projection algorithms of magnetoencephalography based on evoked state data.
    Bioengineering 11, 428. doi:10.3390/bioengineering11050428
    """

    name = "s3p"
    settings_type = S3pSettings
    invalidates_references = True

    def __init__(self, settings: S3pSettings, context: StageContext) -> None:
        super().__init__(settings, context, settings.window_s)
        self._factors = PerMask(self, self._solve)

    @classmethod
    def fit(cls, settings: S3pSettings, empty_room: EmptyRoom) -> Arrays:
        decline_if_costly(cls.name, empty_room, CHEAP_CHANNELS)
        size = window_size(settings.window_s, empty_room.rate)
        if empty_room.raw.shape[1] < _MIN_WINDOWS * size:
            raise UnmetRequirement(
                f"The empty room is too short: s3p needs {_MIN_WINDOWS * settings.window_s:g} s "
                "for its window. Record 60 s, or shorten s3p.window_s."
            )
        starts = range(0, empty_room.raw.shape[1] - size + 1, size // 2)
        snapshots = np.empty((size // 2 + 1, len(empty_room.raw), len(starts)), dtype=np.complex64)
        scale = hann(size) / empty_room.filtered.std()
        for index, at in enumerate(starts):
            frame = empty_room.filtered[:, at : at + size] * scale
            snapshots[..., index] = np.transpose(scipy.fft.rfft(frame))
        rank = min(max(_STORED_RANK, settings.rank + 2), *snapshots.shape[1:])
        parts = np.array_split(snapshots, len(snapshots) // 16 + 1)
        factors = [_leading_factors(part.astype(complex), rank) for part in parts]
        return {"factors": np.concatenate(factors).astype(np.complex64)}

    def status(self) -> StageStatus:
        return StageStatus(self._unmet_requirement())

    def _unmet_requirement(self) -> str | None:
        if too_high := rank_too_high(self.name, self.settings.rank, self.layout):
            return too_high
        if self.calibration is None:
            return NEEDS_EMPTY_ROOM
        bins, _, rank = self.calibration.arrays["factors"].shape
        if bins != self.size // 2 + 1 or rank < self.settings.rank:
            return (
                f"The calibration holds {rank} patterns for a window of "
                f"{2 * (bins - 1) / self.context.rate:.3g} s. "
                "Calibrate again with the same s3p.rank and s3p.window_s."
            )
        return None

    def _solve(self, bad: Bad) -> tuple[Array, Array]:
        """(bins, field channels, rank) and (bins, rank, field channels): the part to remove."""
        assert self.calibration is not None
        stored = self.calibration.arrays["factors"][:, self.calibration.order].astype(complex)
        factors = self.context.upstream.project(stored, bad) * self.layout.primary_fields()[:, None]
        good = factors * self.good_fields(bad)[:, None]
        values, vectors = np.linalg.eigh(good.conj().mT @ good)
        kept = slice(values.shape[1] - self.rank_lost(bad), None)
        values = np.where(values > 1e-13 * values[:, -1:], values, np.inf)
        combine = (vectors / np.sqrt(values)[:, None])[..., kept]
        # A channel that is bad for only part of a window is cleaned from the good ones.
        return factors @ combine, (good @ combine).conj().mT.copy()

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        if self._unmet_requirement():
            return None
        left, right = self._factors(bad)
        spectrum = self.transform.forward(frame[self.layout.field_index])
        return self.transform.inverse((left @ (right @ spectrum.T[..., None]))[..., 0].T)

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        result = patterns.astype(complex)
        if not self._unmet_requirement():
            left, right = self._factors(bad)
            # The window spreads a sine over its neighbouring bins, and gathers it again.
            centre = frequency_hz * self.size / self.context.rate
            bins = round(centre) + np.arange(-3, 4)
            off = bins - centre
            shares = (np.sinc(off) + (np.sinc(off - 1) + np.sinc(off + 1)) / 2) ** 2
            at, fields = np.abs(bins).clip(max=len(left) - 1), self.layout.field_index
            parts = left[at] @ (right[at] @ patterns[fields])
            result[fields] -= np.tensordot(shares / shares.sum(), parts, 1)
        return result

    def projection(self, bad: Bad = ()) -> None:
        """Each frequency has its own."""

    def rank_lost(self, bad: Bad = ()) -> int:
        good = int((self.layout.primary_fields() & self.good_fields(bad)).sum())
        return 0 if self._unmet_requirement() else max(0, min(self.settings.rank, good - 1))
