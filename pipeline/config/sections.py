"""The sections of the configuration that belong to the daemon itself."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ...core.frames import require_rigid
from ...core.settings import Settings

# The bound catches millimetres given as metres.
_Metres = Annotated[float, Field(ge=-5, le=5)]
_Point = tuple[_Metres, _Metres, _Metres]
_Row = tuple[_Metres, _Metres, _Metres, _Metres]


class HeadSettings(Settings):
    """Where the head is, in metres in the frame of the sensors. What is left out is fitted."""

    origin_m: _Point | None = Field(default=None, examples=[[0.0, 0.0, 0.04]])
    """Centre of the conducting sphere."""
    radius_m: float | None = Field(default=None, gt=0.04, lt=0.15, examples=[0.09])
    """Radius of the scalp."""
    forward: Path | None = Field(default=None, examples=["subject-fwd.fif"])
    """An MNE forward model, whose sources are protected in place of the sphere's."""
    nasion_m: _Point | None = Field(default=None, examples=[[0.0, 0.1, 0.0]])
    """The nasion. Give all three fiducials or none."""
    lpa_m: _Point | None = Field(default=None, examples=[[-0.075, 0.0, 0.0]])
    """The left preauricular point."""
    rpa_m: _Point | None = Field(default=None, examples=[[0.075, 0.0, 0.0]])
    """The right preauricular point."""
    device_to_head: tuple[_Row, _Row, _Row, _Row] | None = Field(
        default=None, examples=[np.eye(4, dtype=int).tolist()]
    )
    """From the sensors' frame to the head's, as four rows. By default the fiducials give it."""

    _rigid = field_validator("device_to_head")(require_rigid)

    def unplaced(self) -> Self:
        """These settings without the fiducials and the transform."""
        dropped = {"nasion_m", "lpa_m", "rpa_m", "device_to_head"}
        return type(self)(**self.model_dump(exclude=dropped, exclude_unset=True))

    @model_validator(mode="after")
    def _fiducials_fit_a_head(self) -> Self:
        points = [p for p in (self.nasion_m, self.lpa_m, self.rpa_m) if p is not None]
        if len(points) in (1, 2):
            raise ValueError("Some fiducials are missing. Give nasion_m, lpa_m and rpa_m.")
        if points:
            nasion, lpa, rpa = np.array(points)
            width = np.linalg.norm(rpa - lpa)
            area = np.linalg.norm(np.cross(rpa - lpa, nasion - lpa))
            # Loose bounds in metres, on the ears' distance and the nasion's from their axis.
            if not (0.04 < width < 0.3 and 0.02 < area / width < 0.3):
                raise ValueError(
                    f"The fiducials fit no head: the ears are {width:.3g} m apart. Give them in "
                    "metres, with the nasion in front of the ears."
                )
        return self


class HistorySettings(Settings):
    """What the daemon keeps of every stream and of the events, for clients that fall behind."""

    seconds: float = Field(default=120.0, ge=1, le=86400)
    """How far back `fetch` reaches."""
    max_bytes: int = Field(default=1024**3, ge=1024**2)
    """A cap on the samples of all streams together. It shortens the history of a large array."""


class SecuritySettings(Settings):
    """Who may connect. Any address but loopback needs one of these."""

    keys: Path | None = Field(default=None, examples=["keys"])
    """The folder made by `opmd keys`. Only its clients are admitted, and traffic is encrypted."""
    insecure: bool = False
    """Let anyone on the network read the data and operate the daemon."""


class MetricsSettings(Settings):
    """A Prometheus endpoint at /metrics."""

    port: int | None = Field(default=None, ge=1, le=65535, examples=[9570])
    """Its port. Without one there is no endpoint."""
    host: str = "127.0.0.1"
    """Its interface. It has no keys, so any but loopback needs `security.insecure`."""
