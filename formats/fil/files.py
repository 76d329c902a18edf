"""The names of a FIL recording's files, and what its `_meg.json` holds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ...core.errors import OpmdError
from ...core.layout import Vector
from ...core.settings import explain
from ..store.archive import refuse_newer
from ..tables.text import read_json

FORMAT_VERSION = 1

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


class Sidecar(BaseModel):
    """The keys of a `_meg.json` that have a meaning here. The others are its `details`."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False, defer_build=True)

    SamplingFrequency: _Hertz = None
    PowerLineFrequency: _Hertz = None
    FormatVersion: int | None = None
    FirstSample: int = Field(default=0, ge=0, lt=1 << 62)
    StartTime: str | None = None
    StartTimeNs: int = Field(default=0, ge=0, lt=1 << 63)
    Precision: Literal["single", "double"] | None = None
    PositionUnits: Literal["m", "cm", "mm"] | None = None
    Fiducials: dict[str, Vector] = {}
    DeviceToHead: tuple[_Row, _Row, _Row, _Row] | None = None
    HeadCoils: tuple[Vector, ...] = ()
    HeadShape: tuple[Vector, ...] = ()
    Samples: int | None = None
    """With `SHA256`, written at a clean close."""
    SHA256: str | None = None


def read_sidecar(path: Path) -> Sidecar:
    """Without the file, nothing is known."""
    if not path.is_file():
        return Sidecar()
    spelling = {name.casefold(): name for name in Sidecar.model_fields}
    content: dict[str, Any] = read_json(path)
    if "FormatVersion" not in content:
        content = {spelling.get(key.strip().casefold(), key): x for key, x in content.items()}
    elif isinstance(content["FormatVersion"], int):
        refuse_newer(path, content["FormatVersion"], FORMAT_VERSION)
    try:
        return Sidecar.model_validate(content)
    except ValidationError as error:
        raise OpmdError(f"{path}: {explain(error)}") from error
