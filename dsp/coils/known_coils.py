"""Coils whose places and moments are known, and the channels' responses to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from .noise import Noise
from .tones import TOGETHER_WINDOW_S, Pattern, Phasors, Windows, common_phase, require_below_nyquist

# An OPM's gain falls by about this much at 1 nT, and with the square of the field.
_NONLINEARITY = 0.003 / 1e-9**2
# A drive is on where its tone is this many times what lies beside it.
_MIN_DRIVE = 10.0
# The phase gives a response's sign only within a half turn. The sensors are taken to lag the drive
# by 30° ± 90°, which at 10 Hz allows for up to 33 ms.
_USUAL_LAG = np.radians(30)


@dataclass(frozen=True, eq=False)
class KnownCoils:
    """An array of coils, in the order of their turns."""

    positions: Array
    """(coils, 3) in metres."""
    moments: Array
    """(coils, 3) in A·m²: for one unit of the coil's drive, or the amplitude if it has none."""
    frequencies: Sequence[float]
    drives: Sequence[str | None]
    """For each coil, the channel that records its drive."""
    marker: str | None = None
    """For coils that take turns on one drive, the channel whose pulses mark each turn's start."""


def halo() -> KnownCoils:
    """QuSpin's HALO: 16 coils in a disc above the helmet, which take turns of 1 s at 10 Hz.

    Each has 270 turns with 0.0491 m² in all, behind 2120 Ω. The figures and the inputs of the
    Neuro-1 are SPM's defaults.

    References
    ----------
    Hill et al. (2025). Imaging Neuroscience. doi:10.1162/imag_a_00535
    """
    radii = np.array([0.12] * 12 + [0.0635, 0.0, 0.0635, 0.0635])
    angles = np.radians([*range(60, -300, -30), 90, 0, 210, 330])
    positions = np.column_stack((radii * np.cos(angles), radii * np.sin(angles), np.zeros(16)))
    moments = np.tile((0.0, 0.0, 0.0491 / 2120), (16, 1))
    return KnownCoils(positions, moments, [10.0] * 16, ["A16"] * 16, marker="A8")


@dataclass(frozen=True, eq=False)
class Responses:
    """Each channel's signed field for each coil's moment, and its noise."""

    values: Array
    """(coils, channels)."""
    variances: Array
    """(coils, channels), of each channel's own noise. Infinite where nothing valid was measured."""
    shared: Array
    """(coils, channels, patterns): the interference that may be in them, as in `Noise`."""

    def rolled(self, coils: int) -> "Responses":
        """As if the first turn had been that of a coil so many later."""
        parts = self.values, self.variances, self.shared
        return Responses(*(np.roll(part, coils, 0) for part in parts))

    def as_own_noise(self) -> "Responses":
        """With the interference counted as each channel's own noise."""
        return replace(self, variances=self.variances + (self.shared**2).sum(axis=2))

    def less(self, amplitudes: Array) -> "Responses":
        """Without the interference of these (coils, patterns) amplitudes."""
        return replace(self, values=self.values - (self.shared @ amplitudes[:, :, None])[..., 0])


def measure_responses(
    fields: Array, limits: Array, inputs: Mapping[str, Array], rate: float, coils: KnownCoils
) -> Responses:
    """From (channels, samples), and the drives and the marker by name.

    The response to a coil with no drive has an arbitrary overall sign.
    """
    require_below_nyquist(coils.frequencies, rate)
    distinct, count = sorted(set(coils.frequencies)), len(coils.positions)
    if coils.marker:
        windows = _turns(inputs, rate, coils)
        owned = [slice(coil, None, count) for coil in range(count)]
    else:
        windows = Windows.sliding(distinct, rate, fields.shape[1], TOGETHER_WINDOW_S)
        owned = [slice(None)] * count
    tones = dict(zip(distinct, windows.phasors(fields, limits), strict=True))
    patterns, driven = [], [*zip(coils.frequencies, coils.drives, strict=True)]
    for coil, (hz, drive) in enumerate(driven):
        tone = tones[hz][owned[coil]]
        if drive is None:
            course = tone.principal_time_course()
        else:
            phasor, beside = (part[owned[coil]] for part in windows.drive(inputs[drive], hz))
            course = np.where(np.abs(phasor) > _MIN_DRIVE * beside, phasor, 0)
            course[np.abs(course) < 0.02 * np.abs(course).max()] = 0
        if not course.any():
            raise OpmdError(
                f"{drive or 'The field'} has no tone at {hz:g} Hz for coil {coil + 1}. Check that "
                "the coils ran, and the frequency and the drive's name."
            )
        patterns.append(_response(tone, course))
    # Coils on one drive at one frequency have one lag. One with no drive has a phase of its own.
    keys = [(hz, drive or coil) for coil, (hz, drive) in enumerate(driven)]
    return _signed(patterns, np.array([keys.index(key) for key in keys]))


def _turns(inputs: Mapping[str, Array], rate: float, coils: KnownCoils) -> Windows:
    """A window within each whole turn, less a cycle at each end."""
    assert coils.marker
    count, line = len(coils.positions), np.nan_to_num(inputs[coils.marker])
    cycle = round(rate / min(coils.frequencies))
    high = np.abs(line - np.median(line)) > np.ptp(line) / 2
    starts = np.flatnonzero(high[1:] & ~high[:-1]) + 1
    # A marker may ring or bounce, and no turn is shorter than a few cycles.
    starts = starts[np.diff(starts, prepend=-np.inf) > 3 * cycle]
    length = int(np.median(np.diff(starts))) if len(starts) > 1 else 0
    if drive := coils.drives[0]:
        swing = np.abs(np.nan_to_num(inputs[drive]) - np.nanmedian(inputs[drive]))
        driven = [_driven_for(swing[start : start + length], cycle) for start in starts[:-1]]
        length = int(np.median(driven or 0))
    if len(starts := starts[starts + length <= len(line)]) < count:
        raise OpmdError(
            f"{coils.marker} marks {len(starts)} whole turns, and there are {count} coils. Record "
            "a whole round, or name the channel that marks the turns with --marker."
        )
    if length < 6 * cycle:
        raise OpmdError(
            "The coils' turns are shorter than six cycles. Check the frequency, and that --marker "
            "and --drive name the right channels."
        )
    return Windows(sorted(set(coils.frequencies)), rate, starts + cycle, length - 2 * cycle)


def _driven_for(swing: Array, cycle: int) -> int:
    """The samples from a turn's start until its drive stops."""
    # The end of the turn before may be far stronger.
    strong = swing >= swing[cycle : 3 * cycle].max() / 2
    return len(swing) - int(strong[::-1].argmax())


def _response(tone: Phasors, course: Array) -> Pattern:
    """A field that takes a sensor out of its linear range counts for less."""
    hz, values, noise = tone.regress(course)
    bent = _NONLINEARITY * np.abs(values * np.abs(course).max()) ** 2
    return Pattern(hz, values, noise.plus(np.abs(bent * values) ** 2))


def _signed(patterns: Sequence[Pattern], groups: Array) -> Responses:
    """Take out the lag that all channels have at each group of coils, then each channel's own."""
    values = np.array([pattern.values for pattern in patterns]) * np.exp(1j * _USUAL_LAG)
    noises: list[Noise] = [pattern.noise for pattern in patterns]
    total = np.array([noise.total for noise in noises])

    def steadier() -> Array:
        """Without the interference that is out of phase, which would bend the lags."""
        return values - 1j * np.array([*map(Noise.shared_part, noises, values.imag)])

    for step in range(4):
        reference = steadier() if step else values.copy()
        for group in np.unique(groups):
            own = groups == group
            values[own] *= np.exp(-1j * common_phase(reference[own].ravel(), total[own].ravel()))
        values *= np.exp(-1j * common_phase(steadier(), total, axis=0))
    most = max(noise.shared.shape[1] for noise in noises)
    shared = [np.pad(n.shared, ((0, 0), (0, most - n.shared.shape[1]))) for n in noises]
    # What is still out of phase shows error too.
    variances = np.maximum([noise.own for noise in noises], np.imag(steadier()) ** 2)
    return Responses(values.real, variances, np.array(shared))
