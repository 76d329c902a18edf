"""The `[neuro1]` section of the configuration."""

from collections import Counter
from typing import Annotated, Self

from pydantic import Field, PositiveFloat, model_validator

from ...core.address import Address
from ...core.errors import ConfigError, listing
from ..network.settings import FieldUnit, Host, PeerSettings
from ..network.tcp import TcpConnection

FASTEST_RATE = 1500.0
SLOTS = 64
"""The sensors that a system has room for, and so the rows of its auxiliary block."""
SAMPLE_PORT, STATUS_PORT, COMMAND_PORT = 0, 1, 3
"""Added to `port`."""

_Row = Annotated[int, Field(ge=0, lt=SLOTS)]
_Name = Annotated[str, Field(min_length=1, max_length=64)]
_COUNTERS = ("MUX_Counter1", "MUX_Counter2", "DAQ_Counter1", "Data_Valid1", "Data_Valid2")


class Neuro1Settings(PeerSettings):
    """QuSpin's Neuro-1. The default map of its auxiliary block is a guess from its .lvm files."""

    host: Host | None = Field(default=None, examples=["192.168.0.10"])
    """The system's name or IP address."""
    port: int = Field(default=8089, ge=1, le=65535 - COMMAND_PORT)
    """The port of the samples. The status is on the next, and commands go to the third after it."""
    rate: float | None = Field(default=None, ge=24, le=100_000, examples=[FASTEST_RATE])
    """The rate in Hz at which the system must be running. By default any is taken."""
    sensors: tuple[Annotated[int, Field(ge=1, le=SLOTS)], ...] = ()
    """The numbers of the sensors to publish. By default all, and absent ones are marked bad."""
    unit: FieldUnit = "pT"
    """The unit in which the system sends the field."""
    digital_rows: tuple[_Row, ...] = tuple(range(11))
    """The rows of the auxiliary block, from 0, that hold the trigger lines T1, T2 and so on."""
    analog_rows: tuple[_Row, ...] = tuple(range(11, 27))
    """Those that hold the analogue inputs A1, A2 and so on, in volts."""
    named_rows: dict[_Name, _Row] = Field(
        default_factory=lambda: {name: row for row, name in enumerate(_COUNTERS, 27)}
    )
    """Names for other rows. The rest are called AUX and their row."""
    frame_step: int = Field(default=1, ge=0, le=65536)
    """By how much the frame number rises from one frame to the next. With 0 it is ignored."""
    power_up_s: float = Field(default=10.0, ge=0, le=600)
    """How long `opmd sensors start` waits after it has switched the sensors' power on."""
    step_timeout_s: PositiveFloat = 120.0
    """How long the sensors may take to start, to zero or to calibrate."""

    @model_validator(mode="after")
    def _one_meaning_to_a_row(self) -> Self:
        rows = Counter((*self.digital_rows, *self.analog_rows, *self.named_rows.values()))
        if shared := [str(row) for row, count in rows.items() if count > 1]:
            raise ValueError(
                f"The auxiliary rows {listing(shared)} are mapped twice. Set digital_rows, "
                "analog_rows and named_rows so that no row is in two of them."
            )
        return self

    def require_host(self) -> str:
        if self.host is None:
            raise ConfigError("neuro1.host is missing. Give the system's name or IP address.")
        return self.host

    def title(self, offset: int = SAMPLE_PORT) -> str:
        """How a sentence about one of the system's ports begins."""
        part = {STATUS_PORT: "'s status port", COMMAND_PORT: "'s command port"}.get(offset, "")
        return f"The Neuro-1{part} at {Address(self.require_host(), self.port + offset)}"

    def connect(self, offset: int) -> TcpConnection:
        host, port = self.require_host(), self.port + offset
        return TcpConnection(self.title(offset), host, port, self.timeout_s)
