"""The synthetic gradiometer, in the form that its settings ask for."""

from typing import Any

from ...framework.stage import Stage, StageContext, Stream
from .fixed import FixedGradiometer
from .settings import GradiometerSettings
from .shifted import ShiftedGradiometer
from .windowed import WindowedGradiometer


class Gradiometer(FixedGradiometer):
    """The synthetic gradiometer: regression of the references out of the primaries.

    B = Bp - α - K·Re. Bp holds the primaries, Re the references and B the cleaned primaries. The
    weights K and the intercepts α are the least-squares fit to the empty room. `shifts` makes it a
    `ShiftedGradiometer`, and `window_s` or `bands_hz` a `WindowedGradiometer`.

    References
    ----------
    Xiang et al. (2023). Improved biomagnetic signal-to-noise ratio and source localization using
    optically pumped magnetometers with synthetic gradiometers. Brain Sci. 13, 663.
    doi:10.3390/brainsci13040663
    """

    @classmethod
    def create(cls, settings: GradiometerSettings, context: StageContext) -> Stage[Any]:
        if settings.windowed:
            return WindowedGradiometer(settings, context)
        return (ShiftedGradiometer if settings.shifts else cls)(settings, context)

    @classmethod
    def supports(cls, settings: GradiometerSettings, stream: Stream) -> bool:
        return stream == "clean" or not settings.windowed
