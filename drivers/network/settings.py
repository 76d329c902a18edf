"""The settings that the sources on the network have in common."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveFloat

from ...core.settings import Settings

FieldUnit = Literal["T", "mT", "uT", "nT", "pT", "fT"]


def _bare_host(host: str) -> str:
    host = host.strip("[]")
    name = r"[\w-]{1,63}(\.[\w-]{1,63})*\.?"
    ipv6 = r"([0-9a-f]*:){2,7}[0-9a-f.]*(%\w+)?"
    if not re.fullmatch(f"{name}|{ipv6}", host, re.ASCII | re.IGNORECASE):
        raise ValueError("Give a host's name or IP address alone. The port has its own setting.")
    return host


Host = Annotated[str, AfterValidator(_bare_host)]


class PeerSettings(Settings):
    """How long to wait for a peer, and what it does not say about its channels."""

    references: tuple[str, ...] = ()
    """Channels that are references, away from the head."""
    triggers: tuple[str, ...] = ()
    """Further channels that are trigger lines, such as an analogue input."""
    timeout_s: float = Field(default=5.0, ge=0.1, le=600)
    """How long the peer may take to answer, or send no sample, before it counts as lost."""
    give_up_s: PositiveFloat | None = Field(default=None, examples=[600.0])
    """Stop the daemon if the peer stays lost for this long. By default it is tried for ever."""


class GenericPeerSettings(PeerSettings):
    """The same for a protocol that carries any system's channels, in any unit."""

    aux: tuple[str, ...] = ()
    """Channels that are neither magnetometers nor trigger lines."""
    unit: FieldUnit | Literal["V"] | None = Field(default=None, examples=["fT"])
    """The unit of the field, where the peer states none. It is never guessed."""
    volts_per_nt: PositiveFloat | None = Field(default=None, examples=[2.7])
    """The sensors' gain, for a field that comes in volts."""
