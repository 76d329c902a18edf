"""The synthetic gradiometer of Xiang et al. (2023), in the form that its settings ask for."""

from typing import Any

from ...framework.stage import Stage, StageContext, Stream
from .fixed import FixedGradiometer
from .settings import GradiometerSettings
from .shifted import ShiftedGradiometer
from .windowed import WindowedGradiometer

__all__ = ["Gradiometer", "GradiometerSettings"]


class Gradiometer(FixedGradiometer):
    @classmethod
    def create(cls, settings: GradiometerSettings, context: StageContext) -> Stage[Any]:
        if settings.windowed:
            return WindowedGradiometer(settings, context)
        return (ShiftedGradiometer if settings.shifts else cls)(settings, context)

    @classmethod
    def supports(cls, settings: GradiometerSettings, stream: Stream) -> bool:
        return stream == "clean" or not settings.windowed
