"""What FSSSC learns from an empty room."""

from dataclasses import dataclass

import numpy as np

from ....core.block import Array
from ....core.changes import Arrays
from ...framework.protocols import EmptyRoom, StageCalibration, UnmetRequirement
from ...numerics.stft import WindowedFft, window_size
from ..filter import FilterSettings, filter_fields
from .components import Components
from .floor import eigenvalues, floor_bins, floor_shape, noise_edge, noise_levels

# FSSSC learns behind this filter whatever the chain's own is. A filter in time commutes with it,
# so one calibration serves every setting of the `filter` stage.
CONDITIONING = FilterSettings()
SETTLING_S = 1.0
_FEWEST_WINDOWS = 8


@dataclass(frozen=True, eq=False)
class Room:
    """FSSSC's calibration: the sensors' noise by channel and by bin, and the interference."""

    levels: Array
    shape: Array
    components: Components

    @classmethod
    def from_calibration(cls, calibration: StageCalibration, size: int) -> "Room":
        """For the data's channels and window."""
        arrays, calibrated_size = calibration.arrays, int(calibration.arrays["size"])
        levels = arrays["levels"][calibration.order]
        components = Components(arrays["bins"], arrays["patterns"][:, calibration.order])
        shape = np.interp(np.fft.rfftfreq(size), np.fft.rfftfreq(calibrated_size), arrays["shape"])
        return cls(levels, shape, components.rebinned(calibrated_size, size, levels))


def learn_room(room: EmptyRoom, window_s: float) -> Arrays:
    """The eigenvectors of each bin's cross-spectrum that stand clear of the sensors' noise."""
    size = window_size(window_s, room.rate)
    spectra = _spectra(room, size)
    band = floor_bins(size, room.rate)
    levels = noise_levels(spectra[band].astype(complex), room.usable)
    rows, frames = np.flatnonzero(room.usable), spectra.shape[2]

    def scaled(at: int) -> Array:
        return spectra[at, rows] / levels[rows, None]

    values = np.array([eigenvalues(scaled(at)) for at in range(len(spectra))])
    shape = floor_shape(values, band)
    threshold = 2 * noise_edge(len(rows), frames)
    found = []
    for at in np.flatnonzero(values[:, -1] > threshold * shape).tolist():
        vectors, amplitudes, _ = np.linalg.svd(scaled(at), full_matrices=False)
        power = amplitudes**2 / (frames * shape[at])
        strong = power > threshold
        patterns = np.zeros((strong.sum(), len(levels)), complex)
        patterns[:, rows] = (vectors[:, strong] * np.sqrt(power[strong] - 1)).T * levels[rows]
        found.append((at, patterns))
    components = Components.collect(found, len(levels))
    return {
        "size": np.array(size),
        "levels": levels,
        "shape": shape,
        "bins": components.bins,
        "patterns": components.patterns,
    }


def _spectra(room: EmptyRoom, size: int) -> Array:
    channels, samples = room.raw.shape
    settled = round(SETTLING_S * room.rate)
    if room.usable.sum() < 3:
        raise UnmetRequirement(
            f"fsssc needs 3 field channels, and the empty room has {room.usable.sum()} usable."
        )
    if samples < (needed := settled + _FEWEST_WINDOWS * size):
        raise UnmetRequirement(
            f"The empty room is too short for fsssc: {samples / room.rate:.3g} s, where "
            f"{needed / room.rate:.3g} s is the least. Record 60 s."
        )
    data = filter_fields(CONDITIONING, room.rate, room.raw)
    transform = WindowedFft(channels, size)
    starts = range(settled, samples - size + 1, size // 2)
    spectra = np.empty((len(starts), size // 2 + 1, channels), np.complex64)
    for frame, start in enumerate(starts):
        spectra[frame] = transform.forward(data[:, start : start + size]).T
    spectra /= np.linalg.norm(transform.taper)
    return spectra.transpose(1, 2, 0)
