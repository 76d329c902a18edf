"""The `[lsl]` section of the configuration."""

from pydantic import Field

from ..network.settings import GenericPeerSettings


class LslSettings(GenericPeerSettings):
    """A stream on Lab Streaming Layer. With no name, type or source id: that of type MEG or MAG."""

    name: str | None = Field(default=None, examples=["FieldLineOPM"])
    """The stream's name."""
    type: str | None = Field(default=None, examples=["MAG"])
    """Its type, in any letter case."""
    source_id: str | None = Field(default=None, examples=["FieldLineOPM_sid"])
    """Its source id, which tells two streams of one name apart."""
    markers: tuple[str, ...] | None = Field(default=None, examples=[["PsychoPy"]])
    """The marker streams to read, or [] for none. By default all of the type Markers, and the
    stream's own NAME-annotations or NAME-events."""
    min_gap_s: float = Field(default=0.0, ge=0, le=60)
    """A shorter jump of the time stamps is never a gap. Raise it if a sender stamps erratically."""

    def criteria(self) -> str:
        """What the stream is found by, in words."""
        given = {"name": self.name, "type": self.type, "source id": self.source_id}
        criteria = " and ".join(f"the {key} {value!r}" for key, value in given.items() if value)
        return criteria or "the type MEG or MAG"

    def title(self) -> str:
        """How a sentence about the stream begins."""
        return f"The LSL stream with {self.criteria()}"
