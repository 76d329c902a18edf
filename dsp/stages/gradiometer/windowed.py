"""Reference regression that is refitted in overlapping windows, by band."""

import numpy as np

from ....core.block import Array, Bad
from ....core.errors import ConfigError
from ...framework.protocols import good_fields
from ...framework.stage import StageContext, StageStatus
from ...framework.windowed import Windowed
from ...numerics.regression import products, regress, shifted, shifted_patterns
from ...numerics.stft import WindowedFft
from .settings import NO_REFERENCES, GradiometerSettings

_DEFAULT_WINDOW_S = 10.0
# With fewer, the fit would take a good part of the brain's signal by chance. Chosen by judgement.
_BINS_PER_WEIGHT = 4


class WindowedGradiometer(Windowed[GradiometerSettings]):
    """The gradiometer with K and α fitted anew in each Hann window, and in each band.

    It fits on the data that it cleans, so it needs no calibration.

    References
    ----------
    Seymour et al. (2022). Interference suppression techniques for OPM-based MEG: opportunities and
    challenges. NeuroImage 247, 118834. doi:10.1016/j.neuroimage.2021.118834
    """

    name = "gradiometer"
    settings_type = GradiometerSettings
    is_time_varying = invalidates_references = True

    def __init__(self, settings: GradiometerSettings, context: StageContext) -> None:
        super().__init__(settings, context, settings.window_s or _DEFAULT_WINDOW_S)
        self._references = self.layout.rows("reference")
        self._shifts = np.arange(-settings.shifts, settings.shifts + 1)
        count = len(self._references) * len(self._shifts) + 1
        edges = [round(edge * self.size / context.rate) for edge in sorted(settings.bands_hz)]
        self._edges = np.array([0, *edges, self.size // 2 + 1])
        if np.diff(self._edges).min() < _BINS_PER_WEIGHT * count:
            raise ConfigError(
                f"Each band of the gradiometer must lie below {context.rate / 2:g} Hz and span "
                f"{_BINS_PER_WEIGHT * count * context.rate / self.size:.3g} Hz to fit {count} "
                "weights. Lengthen gradiometer.window_s, or use wider bands or fewer shifts."
            )
        self._regressors = WindowedFft(count, self.size)
        self._weights = np.zeros((len(edges) + 1, len(self.layout.field_rows), count))

    def status(self) -> StageStatus:
        return StageStatus(None if len(self._references) else NO_REFERENCES)

    def estimate(self, frame: Array, first: int, bad: Bad) -> Array | None:
        if not len(self._references):
            return None
        references = frame[self._references] * ~np.isin(self._references, bad)[:, None]
        padded = np.pad(references, ((0, 0), (self.settings.shifts,) * 2), mode="edge")
        design = np.vstack((shifted(padded, len(self._shifts)), np.ones(self.size)))
        regressors = self._regressors.forward(design)
        spectrum = self.transform.forward(frame[self.layout.field_index])
        # A primary that is bad for part of the window keeps its last weights.
        fitted = self.layout.primary_fields() & good_fields(self.layout, bad)
        for weights, low, high in zip(self._weights, self._edges, self._edges[1:], strict=False):
            part = regressors[:, low:high]
            cross, gram = products(spectrum[fitted, low:high], part), products(part, part)
            if low:
                gram[-1] = gram[:, -1] = 0  # The intercept belongs to the lowest band.
            weights[fitted] = regress(cross, gram, self.settings.regularization)
            spectrum[:, low:high] = weights @ part
        return self.transform.inverse(spectrum)

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """With the weights of the latest window."""
        cycles = frequency_hz / self.context.rate
        band = np.searchsorted(self._edges[1:-1], round(cycles * self.size), side="right")
        references = patterns[self._references] * ~np.isin(self._references, bad)[:, None]
        design = shifted_patterns(references, cycles * self._shifts)
        result = patterns.astype(complex)
        result[self.layout.field_index] -= self._weights[band, :, :-1] @ design
        return result
