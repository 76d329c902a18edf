"""Every stage, by name. A new method is one module and one line here."""

from typing import Any

from ..framework.stage import Stage
from .amm import Amm
from .filter import Filter
from .fsssc.stage import Fsssc
from .gradiometer import Gradiometer
from .hfc import Hfc
from .lines import Lines
from .motion import Motion
from .physio.stage import Physio
from .s3p import S3p
from .ssp import Ssp
from .sss import Sss
from .virtual import Virtual

STAGES: dict[str, type[Stage[Any]]] = {
    stage.name: stage
    for stage in (
        Filter,
        Gradiometer,
        Fsssc,
        Hfc,
        Ssp,
        S3p,
        Lines,
        Motion,
        Physio,
        Sss,
        Amm,
        Virtual,
    )
}

DEFAULT_CHAIN = ("filter", "gradiometer", "fsssc")
