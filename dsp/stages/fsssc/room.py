"""What FSSSC learns from an empty room."""

from dataclasses import dataclass

import numpy as np

from ....core.block import Array
from ....core.changes import Arrays
from ...framework.protocols import EmptyRoom, StageCalibration, UnmetRequirement
from ...geometry.axes import fit_axes
from ...geometry.head import Head
from ...geometry.helmet import Helmet
from ...numerics.floor import measure_floor, noise_edge
from ...numerics.stft import WindowedFft, window_size
from ..filter import filter_fields
from .covariance import BrainCovariance, Covariance, Protected, Whitener
from .frames import CONDITIONING, SETTLING_S
from .interference import strays, within_basis
from .model import Components, FieldModel
from .origin import SourceSpace
from .settings import USUAL_GAMMA

_MIN_WINDOWS = 3
# The frames that a calibration is taken to have had, where its patterns' errors matter.
_USUAL_FRAMES = 40
_BINS_AT_ONCE = 64
# A calibration is kept for hours, so a weak component must pass chance by this factor.
_MARGIN = 1.5
# A floor this low is a filter's stop band, which matters if it begins below this frequency.
_STOP_BAND, _NOTED_HZ = 1e-2, 250.0


@dataclass(frozen=True, eq=False)
class Room:
    """FSSSC's calibration: the sensors' noise by channel and by bin, and the interference."""

    levels: Array
    shape: Array
    components: Components
    usable: Array
    projected: int
    """The number of dimensions that had been projected out."""

    @classmethod
    def from_calibration(cls, calibration: StageCalibration, size: int) -> "Room":
        """For the data's channels and window."""
        arrays, calibrated_size = calibration.arrays, int(calibration.arrays["size"])
        levels = arrays["levels"][calibration.order]
        components = Components(arrays["bins"], arrays["patterns"][:, calibration.order])
        shape = np.interp(np.fft.rfftfreq(size), np.fft.rfftfreq(calibrated_size), arrays["shape"])
        components = components.rebinned(calibrated_size, size, levels)
        return cls(levels, shape, components, calibration.usable, int(arrays.get("projected", 0)))

    def notes(self, step_hz: float) -> list[str]:
        """What the user should know of an empty room that had been processed."""
        notes, passed = [], np.flatnonzero(self.shape > _STOP_BAND)
        if len(passed) and passed[-1] < min(0.7 * len(self.shape), _NOTED_HZ / step_hz):
            notes.append(
                "The empty room was low-passed, and tells nothing above "
                f"{passed[-1] * step_hz:.0f} Hz. Calibrate on unfiltered data, unless the run has "
                "the same filter."
            )
        if self.projected:
            notes.append(
                f"The empty room lacks {self.projected} dimensions, as after projectors or SSS. "
                "Calibrate on unprojected data, unless the run has the same projectors."
            )
        return notes

    def model(self, helmet: Helmet, gamma: float) -> FieldModel:
        """The model before any live data: these patterns, and the brain spread evenly."""
        chance = np.full(len(self.components), np.median(self.levels) ** 2 / _USUAL_FRAMES)
        axes = fit_axes(helmet, self.components.patterns.T, chance, self.usable)
        axes = helmet.orientations if axes is None else axes
        known = self.usable & helmet.predictable
        factor = SourceSpace(helmet, axes, Whitener(self.levels, helmet.predictable)).even.factor
        return FieldModel(
            levels=self.levels,
            shape=self.shape,
            known=known,
            bins=self.components.bins,
            patterns=self.components.patterns,
            calibrated=np.ones(len(self.components), bool),
            brains=factor[None] * self.levels[:, None],
            band=np.zeros(len(self.shape), int),
            protection=np.full(len(self.shape), gamma),
            expected=np.full(len(self.shape), max(gamma, USUAL_GAMMA)),
            mean_protection=np.array([gamma]),
            projected=np.zeros((len(known), 0)),
            axes=axes,
            curvature=np.zeros((len(known), 0)),
        )


def learn_room(room: EmptyRoom, window_s: float) -> Arrays:
    """Every component of each bin's cross-spectrum that stands clear of the sensors' noise."""
    size = window_size(window_s, room.rate)
    spectra = _spectra(room, size)
    floor = measure_floor(spectra, room.usable, room.rate / size, room.rate)
    whitener, helmet = Whitener(floor.levels, room.usable), Helmet(room.layout, Head())
    space = SourceSpace(helmet, helmet.orientations, whitener)
    no_brain = [BrainCovariance.of(np.zeros((len(room.usable), 0)))]
    components = Components.collect([], len(room.usable))
    for bins in np.array_split(np.arange(len(spectra)), -(-len(spectra) // _BINS_AT_ONCE)):
        x = whitener.data(spectra[bins].astype(complex)) / np.sqrt(floor.shape[bins, None, None])
        frames = np.full(len(bins), x.shape[2])
        noise = Protected(no_brain, np.zeros(len(bins), int), np.zeros(len(bins)))
        nothing = Covariance(noise, x[:, :, :0])
        found = strays(x, frames, nothing, 2 * noise_edge(whitener.dimensions, frames))
        if space.is_large:
            # Within the basis there is less chance to be misled, so weaker components count.
            basis = np.broadcast_to(space.basis.astype(complex), (len(bins), *space.basis.shape))
            left = Covariance(noise, 1e3 * found).wiener(x) / np.sqrt(_MARGIN)
            found = np.concatenate((found, within_basis(left, frames, basis, noise)), axis=2)
        components += Components.of_stack(bins, found * floor.levels[:, None])
    return {
        "size": np.array(size),
        "levels": floor.levels,
        "shape": floor.shape,
        "bins": components.bins,
        "patterns": components.patterns,
        "projected": np.array(floor.projected.shape[1]),
    }


def _spectra(room: EmptyRoom, size: int) -> Array:
    channels, samples = room.raw.shape
    settled = round(SETTLING_S * room.rate)
    if room.usable.sum() < 3:
        raise UnmetRequirement(
            f"fsssc needs 3 field channels, and the empty room has {room.usable.sum()} usable."
        )
    if samples < (needed := settled + _MIN_WINDOWS * size):
        raise UnmetRequirement(
            f"The empty room is too short for fsssc: {samples / room.rate:.3g} s, where "
            f"{needed / room.rate:.3g} s is the least. Record 60 s."
        )
    data = filter_fields(CONDITIONING, room.rate, room.raw)
    transform = WindowedFft(channels, size)
    starts = range(settled, samples - size + 1, size // 2)
    spectra = np.empty((size // 2 + 1, channels, len(starts)), np.complex64)
    for frame, start in enumerate(starts):
        spectra[:, :, frame] = transform.forward(data[:, start : start + size]).T
    spectra /= np.linalg.norm(transform.taper)
    return spectra
