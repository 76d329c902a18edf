"""The names of a FIL recording's files, and what its `_meg.json` holds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ...core.errors import OpmdError
from ...core.layout import Vector
from ...core.settings import explain
from ..store.archive import refuse_newer
from ..store.inheritance import applicable
from ..tables.text import read_json

FORMAT_VERSION = 1
_ENDINGS = ("meg.json", "channels.tsv", "events.tsv", "positions.tsv", "coordsystem.json")

_Row = tuple[float, float, float, float]
# BIDS writes "n/a" for what is unknown, and Cerca writes 0.
_Hertz = Annotated[
    Annotated[float, Field(gt=0, le=1e7)] | None,
    BeforeValidator(lambda value: None if value in ("n/a", "", 0) else value),
]


@dataclass(frozen=True)
class FilFiles:
    """The paths of a FIL recording's files. An old set has bare names, such as `meg.bin`."""

    samples: Path

    def sidecar(self, ending: str) -> Path:
        return self.samples.with_name(self.samples.name[: -len("meg.bin")] + ending)

    def sidecars(self) -> list[Path]:
        return [self.sidecar(ending) for ending in _ENDINGS]

    def find(self, ending: str) -> Path:
        """Its own sidecar, unless that is missing and it inherits one within a BIDS dataset."""
        own = self.sidecar(ending)
        return own if own.is_file() else (own, *applicable(self.samples, ending))[-1]

    def description(self) -> "Sidecar":
        """Its `_meg.json`, over those that it inherits. One that opmd wrote stands alone."""
        own = read_sidecar(path := self.sidecar("meg.json"))
        inherited = applicable(self.samples, "meg.json") if own.FormatVersion is None else []
        return read_sidecar(*inherited, path) if inherited else own


class Sidecar(BaseModel):
    """The keys of a `_meg.json` that have a meaning here. The others are its `details`."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False, defer_build=True)

    SamplingFrequency: _Hertz = None
    PowerLineFrequency: _Hertz = None
    FormatVersion: int | None = None
    FirstSample: int = Field(default=0, ge=0, lt=1 << 62)
    StartTime: str | None = None
    StartTimeNs: int = Field(default=0, gt=-(1 << 63), lt=1 << 63)
    Precision: Literal["single", "double"] | None = None
    PositionUnits: Literal["m", "cm", "mm"] | None = None
    Fiducials: dict[str, Vector] = {}
    DeviceToHead: tuple[_Row, _Row, _Row, _Row] | None = None
    HeadCoils: tuple[Vector, ...] = ()
    HeadShape: tuple[Vector, ...] = ()
    Samples: int | None = None
    """With `SHA256`, written at a clean close."""
    SHA256: str | None = None


def read_sidecar(*paths: Path) -> Sidecar:
    """A later file has the last word. Without any, nothing is known."""
    spelling = {name.casefold(): name for name in Sidecar.model_fields}
    content: dict[str, Any] = {}
    for path in filter(Path.is_file, paths):
        keys = read_json(path)
        if "FormatVersion" not in keys:
            keys = {spelling.get(key.strip().casefold(), key): x for key, x in keys.items()}
        elif isinstance(keys["FormatVersion"], int):
            refuse_newer(path, keys["FormatVersion"], FORMAT_VERSION)
        try:
            Sidecar.model_validate(content := content | keys)
        except ValidationError as error:
            raise OpmdError(f"{path}: {explain(error)}") from error
    return Sidecar.model_validate(content)
