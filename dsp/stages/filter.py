"""Causal high-pass, low-pass and notch filters."""

import numpy as np
import scipy
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...core.block import Array, Bad, Block
from ...core.errors import ConfigError
from ...core.settings import Settings
from ..framework.stage import Stage, StageContext

# Up to this many samples, one matrix product beats the overhead of calling `sosfilt`.
_SHORT_BLOCK = 32


class FilterSettings(Settings):
    """Causal Butterworth filters and notches, started from the first sample."""

    highpass_hz: NonNegativeFloat = 1.0
    """Corner of the high-pass; 0 turns it off."""
    highpass_order: int = Field(default=2, ge=1, le=8)
    """Order of the high-pass."""
    lowpass_hz: NonNegativeFloat = 0.0
    """Corner of the low-pass; 0 turns it off."""
    lowpass_order: int = Field(default=4, ge=1, le=12)
    """Order of the low-pass."""
    notch_hz: tuple[PositiveFloat, ...] = ()
    """Frequencies to notch out, such as [50, 100]."""
    notch_width_hz: PositiveFloat = 2.0
    """Width of each notch at -3 dB."""


def design_sections(settings: FilterSettings, rate: float) -> Array:
    """The whole filter as (sections, 6) second-order sections."""
    highest = max(settings.highpass_hz, settings.lowpass_hz, *settings.notch_hz)
    if highest >= rate / 2:
        raise ConfigError(
            f"The filter names {highest:g} Hz, but data at {rate:g} Hz ends at {rate / 2:g} Hz. "
            "Choose a lower frequency."
        )
    if 0 < settings.lowpass_hz <= settings.highpass_hz:
        raise ConfigError(
            "filter.lowpass_hz is not above filter.highpass_hz, so nothing would pass. Swap them."
        )
    parts = [
        np.asarray(scipy.signal.butter(order, corner, kind, fs=rate, output="sos"))
        for order, corner, kind in (
            (settings.highpass_order, settings.highpass_hz, "highpass"),
            (settings.lowpass_order, settings.lowpass_hz, "lowpass"),
        )
        if corner
    ]
    for notch in settings.notch_hz:
        quality = notch / settings.notch_width_hz
        parts.append(np.concatenate(scipy.signal.iirnotch(notch, quality, rate)))
    return np.vstack(parts or [[1.0, 0, 0, 1, 0, 0]])


class Filter(Stage[FilterSettings]):
    """A causal IIR filter: Butterworth high-pass and low-pass, and second-order notches.

    y(f) = H(f)·x(f) on each field channel, where H is the product of the second-order sections that
    SciPy's `butter` and `iirnotch` design. It starts in the steady state of its first sample.

    References
    ----------
    Butterworth (1930). On the theory of filter amplifiers. Experimental Wireless and the Wireless
    Engineer 7, 536-541.
    """

    name = "filter"
    settings_type = FilterSettings
    is_temporal = True

    def __init__(self, settings: FilterSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        self.sections = design_sections(settings, context.rate)
        self._at_rest = scipy.signal.sosfilt_zi(self.sections).ravel()
        self._transitions: dict[int, Array] = {}
        self._state = np.zeros((len(self.layout.field_rows), len(self._at_rest)))
        self._invalid: Bad | None = None

    def reset(self) -> None:
        self._invalid = None

    def process(self, block: Block) -> list[Block]:
        fields = self.layout.field_index
        x = block.data[fields]
        if block.invalid != self._invalid:
            # A channel starts as if it had always had its first value, so an offset never rings.
            fresh = slice(None)
            if self._invalid is not None:
                fresh = np.isin(self.layout.field_rows, list({*self._invalid} ^ {*block.invalid}))
            self._state[fresh] = x[fresh, :1] * self._at_rest
            self._invalid = block.invalid
        samples = x.shape[1]
        if samples <= _SHORT_BLOCK:
            both = np.concatenate((x, self._state), axis=1) @ self._transition(samples)
            block.data[fields], self._state = both[:, :samples], both[:, samples:]
        else:
            block.data[fields], self._state = self._run(x, self._state)
        return [block]

    def _run(self, x: Array, state: Array) -> tuple[Array, Array]:
        by_section = state.reshape(len(x), len(self.sections), 2).swapaxes(0, 1)
        y, after = scipy.signal.sosfilt(self.sections, x, zi=by_section)
        return y, after.swapaxes(0, 1).reshape(state.shape)

    def _transition(self, samples: int) -> Array:
        """The matrix that takes [input, state] to [output, state] over a short block."""
        if samples not in self._transitions:
            unit = np.eye(samples + len(self._at_rest))
            self._transitions[samples] = np.hstack(self._run(unit[:, :samples], unit[:, samples:]))
        return self._transitions[samples]

    def ringing(self) -> Array | None:
        """How an offset of 1 dies away. None unless the output starts at the offset's height."""
        if not self.settings.highpass_hz or self.settings.lowpass_hz:
            return None
        seconds = min(60, 2 * self.settings.highpass_order / self.settings.highpass_hz)
        step = np.ones((1, 1 + round(seconds * self.context.rate)))
        (decay,), _ = self._run(step, np.zeros((1, len(self._at_rest))))
        return decay / decay[0]

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        _, (gain,) = scipy.signal.sosfreqz(self.sections, [frequency_hz], fs=self.context.rate)
        result = patterns.astype(complex)
        result[self.layout.field_index] *= gain
        return result


def filter_fields(settings: FilterSettings, rate: float, data: Array) -> Array:
    """Filter a whole (channels, samples) array as the stage would."""
    sections = design_sections(settings, rate)
    state = scipy.signal.sosfilt_zi(sections)[:, None] * data[None, :, :1]
    return scipy.signal.sosfilt(sections, data, zi=state)[0]
