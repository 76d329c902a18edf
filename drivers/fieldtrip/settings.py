"""The `[fieldtrip]` section of the configuration."""

from pydantic import Field

from ...core.address import Address
from ..network.settings import GenericPeerSettings, Host


class FieldTripSettings(GenericPeerSettings):
    """A FieldTrip buffer, which another program fills. `unit` is that after the header's scales."""

    host: Host = "127.0.0.1"
    """The name or IP address of the buffer's machine."""
    port: int = Field(default=1972, ge=1, le=65535)
    """The buffer's port."""

    def title(self) -> str:
        """How a sentence about the buffer begins."""
        return f"The FieldTrip buffer at {Address(self.host, self.port)}"
